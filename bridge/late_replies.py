"""What the core and a transport that guards against late replies must agree on."""

from contextvars import ContextVar
from typing import NamedTuple

RECOVERY_TIMEOUTS = 20
RECOVERY_SECONDS = 10.0


class GuardedRead(NamedTuple):
    """A guarded read is one whose reply a transport holds back, to make sure that it is not a late one."""

    asked: float
    """When its request was first sent, by `time.monotonic`. The value's age counts from here."""
    repeats: int = 0
    """How often the request is sent again because a late reply may come. That time is no part of a healthy round."""
    least: float = 0.0
    """For how long the read would hold the line with no repeats, if the device answered at its quickest."""


guarded_read: ContextVar[GuardedRead | None] = ContextVar("guarded_read", default=None)
"""The transport sets this during a driver's `read`, and the core looks at it afterwards."""


def recovery_time(timeout: float) -> float:
    """For how many seconds after a missed reply that reply may still come."""
    return max(RECOVERY_TIMEOUTS * timeout, RECOVERY_SECONDS)
