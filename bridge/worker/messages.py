"""What the main process and a worker say to each other.

A `run` numbers one life of one device's driver, so that nothing from an earlier life is taken for news.
A `revision` numbers the mappings of a device, so that both sides mean the same by a tag's name.
Times named `at` or `deadline` are on the monotonic clock, which the two processes share.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bridge.driver import Known
from bridge.points import Span
from bridge.trace import TraceEntry
from bridge.values import Outcome, Quality, Value

BEAT_PERIOD = 0.1
HANG_LIMIT = 5.0
"""After this long without a beat, each side gives the other up."""


class Beat(NamedTuple):
    """A heartbeat, which both sides send."""

    at: float


# To a worker.


class Configure(NamedTuple):
    """Starts a run, or gives a running one new tags."""

    run: int
    revision: int
    config: bytes
    """A pickled `DeviceConfig`. Opening it imports the driver, which is too slow for the worker's loop."""
    known: Known
    exchange_times: dict[str, float]
    """As earlier runs have reported them in `Exchanged`."""


class Release(NamedTuple):
    """Lets the worker of a redundant bridge open its devices, until the lease's deadline."""

    exchange_times: dict[int, dict[str, float]]
    """By run. They replace those of `Configure`."""


class Stop(NamedTuple):
    """A request to close a device and end its run."""

    run: int


class Quit(NamedTuple):
    """A request to close all devices and exit."""


class Resync(NamedTuple):
    """The main process has turned every tag Bad: read them all again."""


class Watch(NamedTuple):
    """A request to turn a device's trace on or off."""

    run: int
    tracing: bool


class WriteItem(NamedTuple):
    """One value of a `Write`."""

    address: str
    bit: int | None
    raw: Value
    repeat: bool
    """It may be sent again if it gets no answer."""


class Write(NamedTuple):
    """A job that writes points."""

    items: Sequence[WriteItem]
    """They leave in order, up to the first failure."""


class Mask(NamedTuple):
    """Set the bits `mask` of a point to those of `bits`, with no other request in between.

    Like a `Write`, it has the point's address: a reload may give the tag another while the request waits.
    """

    address: str
    limits: Span | None
    """The tag's."""
    mask: int
    bits: int
    repeat: bool
    states: Mapping[int, str] | None = None
    """The tag's."""


class Call(NamedTuple):
    """A job that calls an action."""

    action: str
    arguments: Sequence[Value]


class Fetch(NamedTuple):
    """Read these points now."""

    addresses: Sequence[str]


class FetchWords(NamedTuple):
    """Read these settings as the device holds them, from a driver that has `StoredWords`."""

    addresses: Sequence[str]


class Restore(NamedTuple):
    """A job that writes a setting from a backup."""

    item: WriteItem
    words: bytes | None
    """Given if the value is exactly what the device once held, so that the point's limits do not apply."""


class Attach(NamedTuple):
    """A job that opens a stream."""

    stream: str


class Send(NamedTuple):
    """A job that sends bytes on a stream."""

    stream: str
    data: bytes


class Detach(NamedTuple):
    """A job that closes a stream."""

    stream: str


Job = Write | Mask | Call | Fetch | FetchWords | Restore | Attach | Send | Detach


class Request(NamedTuple):
    """A request carries one job. Its `Reply` has the same ticket."""

    run: int
    ticket: int
    deadline: float
    job: Job


# From a worker.


class Resynced(NamedTuple):
    """The answer to `Resync`: all that follows comes from new reads."""


class Log(NamedTuple):
    """A log entry of the worker, for the main process to write."""

    level: str
    fields: dict[str, Any]


class Discovered(NamedTuple):
    """A report of what a driver has learned about its device."""

    run: int
    known: Known


class Numbering(NamedTuple):
    """From here on, a tag's number is its place in `tags`."""

    run: int
    revision: int
    tags: bytes
    """The list of their names, marshalled beforehand: pickling a long one would hold the worker's loop."""


class Changes(NamedTuple):
    """A batch of tags that one read changed. They have the same quality."""

    run: int
    read_at: float
    """Unix time."""
    quality: Quality
    numbers: Sequence[int]
    values: Sequence[Value]
    """Empty if the quality is Bad."""
    more: bool = False
    """The same read changed further tags, of another quality, which follow."""


class Health(NamedTuple):
    """A report that a device or station is online or offline."""

    run: int
    station: str
    """Empty for the device itself."""
    online: bool
    reason: str


class Contested(NamedTuple):
    """The device has been held by another bridge ever since this run began."""

    run: int
    reason: str


class Trouble(NamedTuple):
    """A fault that leaves the device online."""

    run: int
    reason: str


class Statistics(NamedTuple):
    """A report of a device's scan time and counters."""

    run: int
    scan_time: float
    counts: dict[str, int]
    """Since the last message."""
    overrunning: bool = False


class Exchanged(NamedTuple):
    """A report of when the driver last exchanged data with its stations."""

    run: int
    times: dict[str, float]
    """By station, `LastExchange.at_uptime`."""


class Reply(NamedTuple):
    """The outcome of a `Request`."""

    run: int
    ticket: int
    outcome: Outcome


class Traced(NamedTuple):
    """One entry of a device's trace."""

    run: int
    entry: TraceEntry


class StreamData(NamedTuple):
    """Bytes that arrived on a stream."""

    run: int
    stream: str
    data: bytes
    """Empty when the stream has ended."""


class Stopped(NamedTuple):
    """The answer to `Stop`: the device is closed."""

    run: int
