import pytest

from bridge.values import Quality
from bridge.worker import messages as m
from bridge.worker.encoding import decode, encode


@pytest.mark.parametrize(
    "message",
    [
        *(m.Changes(1, 2.5, quality, [3, 4, 5, 6], [True, 1, 1.0, "1"], more=True) for quality in Quality),
        m.Beat(1.5),
        m.Exchanged(1, {"ch0": 2.5}),
        m.Statistics(1, 0.5, {"reads": 2}, True),
        m.Stop(1),
    ],
)
def test_a_message_arrives_with_its_class_and_the_types_of_its_values(message):
    assert repr(decode(encode(message))) == repr(message)
