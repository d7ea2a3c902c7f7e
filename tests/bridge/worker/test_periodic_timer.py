import pytest

from bridge.worker.periodic_timer import PeriodicTimer, on_tick


def test_timers_that_start_apart_beat_together():
    assert [start + PeriodicTimer(0.01).pause(start) for start in (7.001, 7.008)] == pytest.approx([7.01, 7.01])


def test_a_timer_that_fires_early_brings_no_second_beat():
    timer = PeriodicTimer(0.01)
    assert [timer.pause(now) for now in (7.001, 7.0095, 7.021)] == pytest.approx([0.009, 0.0105, 0.009])


def test_a_long_stall_is_followed_by_one_beat_at_once_and_no_burst():
    timer = PeriodicTimer(0.01)
    assert [timer.pause(now) for now in (7.001, 7.504, 7.505)] == pytest.approx([0.009, 0, 0.005])


def test_a_long_period_is_cut_short_to_end_on_a_tick_and_is_never_made_longer():
    assert [on_tick(now, 0.5) for now in (7.001, 7.099)] == pytest.approx([7.5, 7.5])
    assert on_tick(7.001, 0.03) == pytest.approx(7.031)
