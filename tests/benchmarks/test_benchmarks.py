"""The benchmarks' machinery, at a tiny size. Nothing here asserts on speed."""

import struct

import pytest

from tests.benchmarks import baseline, modbus, reads, wire
from tests.benchmarks.__main__ import main
from tests.benchmarks.figures import Figure, Size, Wrong, ratio
from tests.benchmarks.processes import MEASURED, ramp_bridge, started
from tests.benchmarks.subscriber import Checker, Habit, connect, subscribed
from tests.benchmarks.subscriptions import flow
from tests.plant import COMMAND, execute, free_port, needs, until

TINY = Size(tags=200, seconds=0.3, rounds=1)


def notification(*changes):
    good = b"".join(struct.pack("<IBBd16x", number, 0x0D, 11, value) for number, value in changes)
    return struct.pack("<I", len(changes)) + good + bytes(4)


async def test_a_bridges_changes_are_counted_and_checked(tmp_path):
    async with ramp_bridge(tmp_path, TINY.tags, 0.05, timeout="60s") as (program, port):
        async with subscribed(port, TINY.tags, Habit(queue=1)) as subscriber:
            await until(lambda: subscriber.received > 3 * TINY.tags)
            await flow(program, [subscriber], TINY)
            async with connect(port) as client:
                began = program.cpu()
                cost = await baseline._cost_of_change(program, client, subscriber, TINY._replace(seconds=1))
            assert 0 < cost * TINY.tags / 1e6 <= program.cpu() - began  # at least one sweep was counted
            assert len(program.family()) == 2
            assert program.cpu() > 0
        async with connect(port) as client:
            assert await reads.reader(client, TINY.tags, 50, repeated=False)() == 50
            assert await reads.browser(client, TINY.tags)() == TINY.tags
            with pytest.raises(Wrong, match="wrong value"):
                await reads.reader(client, TINY.tags - 1, 50, repeated=True)()
        # One that expects another ramp must not pass.
        with pytest.raises(Wrong):
            async with subscribed(port, TINY.tags - 1, Habit()) as subscriber:
                await until(lambda: subscriber.received > 3 * TINY.tags)
                await subscriber.check()


@pytest.mark.parametrize(
    ("body", "complaint"),
    [
        (notification((1, 32.0)), "another's"),
        (notification((1, 41.0)), "went from 21.0 to 41.0"),
        (notification((1, 21.0)), "went from 21.0 to 21.0"),
        (struct.pack("<IIBI8x4x", 1, 1, 0x0A, 0x80310000), "with a status"),
    ],
)
def test_a_wrong_lost_repeated_or_bad_value_is_found(body, complaint):
    checker = Checker(10, skips=False)
    checker.check(notification((1, 11.0), (2, 12.0), (1, 21.0)))
    with pytest.raises(Wrong, match=complaint):
        checker.check(body)


@needs("gcc")
@needs("mbpoll")
async def test_the_modbus_client_takes_only_registers_of_one_sweep(tmp_path):
    tool, port = await modbus.build(tmp_path), free_port()
    async with started(tmp_path / "peer", tool, "serve", port, modbus.SPAN, port=port):
        rate, news = await modbus.read(tool, port, modbus.SPAN, 0.1)
        assert (rate > 0, news) == (True, 0)
        written = await execute("mbpoll", "-1", "-0", "-p", port, "-r", 70, "127.0.0.1", 7)
        assert written.status == 0, written
        with pytest.raises(Wrong, match="not of one sweep"):
            await modbus.read(tool, port, modbus.SPAN, 1)


def test_the_best_plans_are_what_a_count_by_hand_gives(monkeypatch):
    assert wire.best_pic_plan() == (32 + 100 + 400 + 80) + 5 * 28
    monkeypatch.setattr(wire, "CHANNELS", {1: [6, 7, 9]})
    assert wire.best_ici_plan() == 10 + 16  # one run of four
    monkeypatch.setattr(wire, "CHANNELS", {1: [6, 60], 2: [6]})
    assert wire.best_ici_plan() == 14 + 14  # command 6


def test_a_missed_target_is_shown_and_fails_the_run(monkeypatch, capsys):
    async def row(_folder, size):
        return [Figure("ratio", float(size.rounds), "x", at_least=3)]

    monkeypatch.setattr("tests.benchmarks.__main__.ROWS", {"row": row})
    assert [main(["--rounds", rounds]) for rounds in "32"] == [0, 1]
    printed = capsys.readouterr().out
    assert printed.index("at least 3: met") < printed.index("at least 3: MISSED")


def test_a_comparison_starts_each_bridge_in_turn_and_holds_their_ratio_to_the_target(tmp_path):
    comparison, commands = baseline.Comparison(tmp_path, Size(baseline="old")), []
    for who, _ in comparison.turns(2):
        commands.append(MEASURED.get())
        comparison.note(who, "start", {"now": 3.0, "baseline": 4.0}[who], "s", 0.5)
    assert [*commands, MEASURED.get()] == [COMMAND, "old", COMMAND, "old", COMMAND]
    assert [(figure.value, figure.missed) for figure in comparison.figures()] == [(3, False), (4, False), (0.75, True)]


def test_a_ratio_is_the_median_of_the_rounds_own_ratios():
    figure = ratio("speed", [1.0, 8.0, 3.0], [2.0, 10.0, 12.0], at_least=0.8)
    assert (figure.value, figure.spread, figure.missed) == (0.5, (0.25, 0.8), True)
