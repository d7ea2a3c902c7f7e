"""The checker finds each kind of breach in a record that is made by hand."""

import pytest

from tests.faults.failover.checker import breaches
from tests.faults.failover.record import GOOD, UNKNOWN, Frame, Level, Master, Record, Round, Taken, Write

A, B, A_AGAIN = Master("a", 1), Master("b", 2), Master("a", 3)


def sound():
    """`a` is frozen at 2, `b` takes over at 4, and hands back at 8."""
    turns = {A: (0, 1, 2), B: (4, 5, 7), A_AGAIN: (8, 9)}
    return Record(
        frames=[Frame(at, "pic", master) for master, times in turns.items() for at in times],
        writes=[
            Write("pic", "out", 1, "a", 0.9, 1.1, GOOD),
            Write("pic", "out", 2, "a", 2.1, 6.0, "BadTimeout"),
            Write("pic", "out", 3, "b", 3.9, 3.95, "BadNoCommunication"),
        ],
        taken=[Taken(1.01, "pic", "out", 1), Taken(4.01, "pic", "out", 0)],
        levels=[Level(1.05, "pic", "out", True), Level(2.5, "pic", "out", False)],
        rounds=[Round("freeze main", "a", 2, "b", 7)],
    )


def test_a_sound_record_has_no_breach():
    assert breaches(sound(), lease=2) == []


@pytest.mark.parametrize(
    ("part", "entry", "promise", "words"),
    [
        ("frames", Frame(4.001, "pic", A), "two masters", "pic heard a"),
        ("frames", Frame(4.5, "pic", UNKNOWN), "no proof", "not known"),
        ("frames", Frame(1.9, "card", B), "two masters", "some device"),
        ("taken", Taken(5.01, "pic", "out", 2), "stray write", "crossed a takeover"),
        ("taken", Taken(9.01, "pic", "out", 2), "stray write", "crossed a takeover"),
        ("taken", Taken(5.01, "pic", "out", 3), "stray write", "refused"),
        ("taken", Taken(2.01, "pic", "out", 1), "stray write", "after its answer"),
        ("taken", Taken(5.01, "pic", "out", 9), "stray write", "nobody wrote"),
        ("writes", Write("pic", "out", 4, "b", 5, 5.1, GOOD), "lost write", "never took 4"),
        ("levels", Level(7.0, "pic", "out", True), "output came back", "without a write"),
        ("rounds", Round("cut off", "b", 10, "a", 15.1), "slow", "not within 5 s"),
        ("rounds", Round("cut off", "b", 10), "slow", "never"),
        ("rounds", Round("freeze all", "b", 10, "a", 13, ["ServiceLevel 255"]), "stale", "255"),
    ],
)
def test_a_breach_is_found(part, entry, promise, words):
    record = sound()
    getattr(record, part).append(entry)
    ((found, text),) = breaches(record, lease=2)
    assert found == promise
    assert words in text
