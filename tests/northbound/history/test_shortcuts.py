"""The quick ways from the history file to a DataValue give what the general ones do."""

import math
import random

import pytest

from bridge.history import SECOND
from bridge.state import TYPES
from bridge.values import DataType, Quality
from northbound.history import archive as archiving
from northbound.history import reader as reading
from northbound.history.samples import unpack, unpack_all
from northbound.opcua.history.pages import encode_any, encoder
from tests.northbound.history.rig import archive, tag

START = 1_700_000_000
VALUES = {
    DataType.STRING: ["", "größe"],
    DataType.BYTES: [b"\0"],
    DataType.UINT64: [0, -1],
    DataType.FLOAT64: [None, math.inf],
}


@pytest.mark.parametrize("stamps", [(True, False), (False, True), (True, True)])
def test_rows_are_unpacked_and_encoded_together_as_they_are_one_by_one(stamps):
    dice, rows = random.Random(0), []
    for number, kind in list(enumerate(TYPES)) * 30:
        micros, quality = dice.choice([0, -1, dice.randrange(2**51)]), dice.choice([0] * 10 + list(Quality))
        rows.append((micros, int(quality), number, dice.choice(VALUES.get(kind, [0, 1]))))
    samples = unpack_all(rows)
    assert repr(samples) == repr([unpack(*row) for row in rows])
    assert [encoder(stamps)(*sample) for sample in samples] == [encode_any(*sample, stamps) for sample in samples]


@pytest.mark.parametrize("held", [0, 500])
def test_each_sample_is_read_once_although_it_is_moved_meanwhile(tmp_path, monkeypatch, held):
    monkeypatch.setattr(reading, "_FRESH_ROWS_OF_TAG", held)
    tags, dice = [tag("a"), tag("b")], random.Random(0)
    with archive(tmp_path) as writer:
        for second in range(40):
            writer.append([(each, START + second, Quality.GOOD, float(second)) for each in tags], START + second)
            if second == 25:
                writer.tidy(START + second)
        with reading.reading(tmp_path) as reader:
            tracks = [reader.track(each.name) for each in tags]
            for turn in range(200):
                if turn == 100:
                    monkeypatch.setattr(archiving, "FRESH_BYTES", 0)
                    writer.tidy(START + 40)
                low, high = sorted(dice.choices(range(40), k=2))
                step, expect = dice.choice([1, -1]), dice.randint(1, 20)
                span = (START + low) * SECOND, (START + high) * SECOND
                found = dice.choice(tracks).between(*span, backwards=step < 0, expect=expect)
                assert [sample.value for sample in found] == list(range(low, high + 1))[::step]
            assert [len(rows) for rows in reader._fresh.values()] == ([14, 14] if held else [])
