"""The points of the card itself. A channel's status is among them: it matters most when its remote is silent."""

from collections.abc import Iterable

from bridge.points import Kind, Point
from bridge.values import DataType
from southbound.mesa.codec import flag_name, in_words
from southbound.mesa.hostmot2.registers import ChannelStatus

_COUNTERS = {
    "watchdog_bites": "Bites of the card's own watchdog",
    "lost": "Requests that got no reply within a cycle, and were sent again",
    "late": "Replies that came after their request had been dealt with",
    "doubled": "Replies that came a second time",
    "stray": "Datagrams that answered none of our requests",
    "disturbed": "Times that the card had heard a delayed request, or another host",
}
_STATUS = [
    (flag_name(flag), int(flag), f"Channel status, kept until the channel's next start: {in_words(flag)}")
    for flag in ChannelStatus
]
_FACTS = {"board": "The card's model", "firmware": "The version of SSLBP"}


def card_points(channels: Iterable[int], ethernet: bool) -> list[Point]:
    """`ref` is a name, or a channel and a bit of its CS register."""
    points = [
        Point(f"card.{name}", DataType.UINT32, description=text, ref=name)
        for name, text in _COUNTERS.items()
        if ethernet or name == "watchdog_bites"
    ]
    for name, text in _FACTS.items():
        points.append(Point(f"card.{name}", DataType.STRING, kind=Kind.PARAMETER, length=8, description=text, ref=name))
    for number in channels:
        for name, bit, about in _STATUS:
            points.append(Point(f"ch{number}.cs.{name}", DataType.BOOL, description=about, ref=(number, bit)))
    return points
