"""The contract between the core and a driver. docs/writing-a-driver.md explains it with an example."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import structlog

from bridge.errors import BadAddress, NoAnswer, Refused, Unreachable
from bridge.last_exchange import LastExchange
from bridge.points import Action, Offer, Point, Stream
from bridge.settings import DeviceSettings
from bridge.tags import TagSpec
from bridge.trace import Tracer
from bridge.values import INTEGER_BOUNDS, Quality, Value

S = TypeVar("S", bound=DeviceSettings)
T = TypeVar("T")

Known = Mapping[str, Any]
"""What a driver has discovered about its device, as JSON data. Empty until it has."""
NOTES = "driver_notes"
"""The key of `Known` for what a driver notes for its next start, and `offer` does not use."""


@dataclass(frozen=True, slots=True)
class Block:
    """Points that one `read` fetches."""

    points: Sequence[Point]
    ref: Any = None
    """The driver's own note of the request to make."""
    allowance: float = 0.0
    """Seconds that the read may rightly take on top of `timeout`, such as its time on a slow wire."""
    wire_time: float | None = None
    """For `plan` and `check`: seconds that its request and reply occupy the device's line. 0 for a read of memory."""


class Reading(NamedTuple):
    """Takes the place of a value whose quality is not Good. A Bad one needs no value."""

    value: Value | None
    quality: Quality


Result = Value | Reading


class MappingWarning(NamedTuple):
    """Something in a device's entry that is allowed, but is probably a mistake or a danger."""

    keys: Sequence[str | int]
    """They lead to it from the device's entry, such as `("modules", 5)`, and give the warning its line."""
    message: str


ALL_BITS = -1


class Storage(NamedTuple):
    """Where a device holds a point. Two points overlap if they have the same word and share a bit of it."""

    word: Hashable
    bits: int = ALL_BITS


class Host:
    """What a driver may ask of the core. This base serves a driver that runs alone, as in a survey."""

    def __init__(self, name: str = "device", known: Known | None = None) -> None:
        self.name = name
        self.known: Known = known or {}
        self.trace = Tracer()
        self.log: structlog.typing.FilteringBoundLogger = structlog.get_logger(device=name)
        self._last_exchanges: dict[str, LastExchange] = {}

    def last_exchange(self, station: str = "") -> LastExchange:
        """What decides whether the device, or a station, may have dropped its outputs. Always the same object."""
        if station not in self._last_exchanges:
            self._last_exchanges[station] = LastExchange()
        return self._last_exchanges[station]

    def remember(self, known: Known) -> None:
        """Keep what was discovered in the state folder, and make the tags anew from `Driver.offer`."""
        self.known = known

    def station_lost(self, station: str, reason: str) -> None:
        """Turn a station's tags Bad now. The core then calls `open_station` until that succeeds."""

    def read_again(self, station: str = "") -> None:
        """Read all points of a station soon, its parameters too. For one that has restarted without being lost."""

    def report(self, topic: str, fault: str | None) -> None:
        """Name a fault that leaves the device online, or with None its end. Each change is logged once."""


class Driver(ABC, Generic[S]):
    """Speaks to one device. The core schedules, retries, scales, detects changes and keeps quality.

    Calls run on the worker's event loop, which other devices share: never block it. Every wait has a
    time limit, usually `settings.timeout`, and ends in `NoAnswer`. Any call may be cancelled when the
    device is lost. Calls in different lanes overlap: where they share a wire, guard it with `PriorityLock`.
    """

    Settings: ClassVar[type[DeviceSettings]]

    cycle_period: float | None = None
    """Where set, the core calls `cycle` this often while the device is open, ahead of everything else."""

    def __init__(self, settings: S, host: Host) -> None:
        """No I/O here. One instance lasts through all reconnections."""
        self.settings = settings
        self.host = host

    @classmethod
    @abstractmethod
    def offer(cls, settings: S, known: Known) -> Offer:
        """Everything that the device has. No I/O: `check` and the main process call it too."""

    @classmethod
    def locate(cls, settings: S, known: Known, address: str) -> Point:
        """Make the point for an address that `offer` does not list, or raise `BadAddress` to say why not.

        With no message, the core suggests the nearest address.
        """
        raise BadAddress

    @classmethod
    def claims(cls, settings: S) -> dict[str, str]:
        """What no other device may use, by the key that names it: `{"port": "/dev/ttyUSB0"}`."""
        return {}

    @classmethod
    def local_claims(cls, settings: S) -> dict[str, str]:
        """What only this computer can reach, such as a serial port or a card, in the form of `claims`.

        A redundant bridge warns of these. By default they are the claims that are paths.
        """
        return {key: claim for key, claim in cls.claims(settings).items() if claim.startswith("/")}

    @classmethod
    def storage(cls, point: Point) -> Storage:
        """Override this if points overlap, so that `check` can tell when a write to one changes another."""
        return Storage(point.address)

    @classmethod
    def mapping_warnings(cls, settings: S, known: Known, tags: Sequence[TagSpec]) -> Iterable[MappingWarning]:
        """What `check` prints, and a start or reload logs, about a mapping that runs all the same. No I/O."""
        return ()

    @abstractmethod
    async def open(self) -> None:
        """Connect, and return only once the device has answered. This must not energise an output."""

    async def open_station(self, station: str) -> None:
        """Make a station ready to be read, after `open` and whenever it was lost."""

    @abstractmethod
    async def close(self) -> None:
        """Let go of the transport. It follows every `open`, also one that failed."""

    async def park(self) -> None:
        """Leave the device as it should be left after a clean stop. `close` follows."""

    async def cycle(self) -> None:
        """One exchange of the kind that must never be late, such as feeding a watchdog."""

    def quick_cycle(self) -> bool:
        """Make a cycle without waiting for anything, and return True. After False, the core calls `cycle` instead.

        It saves CPU at short periods. It raises nothing: leave each fault for `cycle` to find.
        """
        return False

    def plan(self, points: Sequence[Point]) -> Sequence[Block]:
        """Share out points of one lane and one scan rate among as few reads as is best."""
        return [Block([point]) for point in points]

    @abstractmethod
    async def read(self, block: Block) -> Sequence[Result]:
        """One result for each point of the block, in its order, as the device confirms it now."""

    async def write(self, point: Point, value: Value) -> None:
        """Return once the device has taken `value`, which has the point's type and is within its limits.

        After an exception the value must never be sent later. Raise `Refused` only if the device took none of it.
        Unless `point.repeatable`, do not send it a second time.
        """
        raise Refused(f"{point.address} cannot be written")

    @classmethod
    def count_joined(cls, points: Iterable[Point]) -> int:
        """How many of these points, from the first, `write_joined` can carry. No I/O.

        They are in the order of a client's request, and may name one point twice.
        """
        return 1

    async def write_joined(self, values: Sequence[tuple[Point, Value]]) -> None:
        """Write points of one station and lane in one request, which the device takes whole or not at all."""
        raise Refused("these points cannot be written together")

    async def write_bit(self, point: Point, bit: int, on: bool) -> None:
        """Change one bit of an integer. Override this where the device can do so in one step."""
        await self.write(point, await self.with_bits(point, 1 << bit, on << bit))

    async def with_bits(self, point: Point, mask: int, bits: int) -> int:
        """An integer as the device holds it now, but for the bits `mask`."""
        (block,) = self.plan([point])
        (word,) = await with_all_tries(lambda: self.read(block), self.settings)
        if not isinstance(word, int):
            raise Refused(f"the other bits of {point.address} cannot be read now")
        low, high = INTEGER_BOUNDS[point.type]
        return ((word & ~mask | bits) - low) % (high - low + 1) + low  # the top bit may be the sign

    async def call(self, action: Action, arguments: Sequence[Value]) -> Sequence[Value]:
        """Carry out an action, whose arguments have been checked, and return its outputs."""
        raise Refused(f"{action.address} cannot be called")

    async def open_stream(self, stream: Stream) -> None:
        """Someone attaches to the stream."""

    async def close_stream(self, stream: Stream) -> None:
        """The one who was attached has left."""

    async def send(self, stream: Stream, data: bytes) -> None:
        """Return once the device has taken all of `data`."""
        raise Refused(f"nothing can be sent on {stream.address}")

    async def receive(self, stream: Stream) -> bytes:
        """What has arrived since the last call, without waiting for more."""
        return b""

    def annotate(self) -> Sequence[str]:
        """For `trace`, where there is no wire to watch: a description of the device's memory, by line."""
        return ()


async def patiently(call: Callable[[], Awaitable[T]], retries: int) -> T:
    """Repeat a request that gets no answer, where no core does: in a survey, or in a task of the driver's own."""
    missed = 0
    while True:
        try:
            return await call()
        except NoAnswer:
            missed += 1
            if missed > retries:
                raise
        except Refused as error:
            if missed:
                error.after_silence = True
            raise


async def with_all_tries(call: Callable[[], Awaitable[T]], settings: DeviceSettings) -> T:
    """Make all the tries of one step at once, where the core must not repeat the whole call. It then adds none."""
    try:
        return await patiently(call, settings.retries)
    except NoAnswer as error:
        raise out_of_tries(error, settings) from None


def out_of_tries(error: NoAnswer, settings: DeviceSettings) -> Unreachable:
    """The error for a last try that got no answer. The core does not try again after it."""
    return Unreachable(str(error.after(settings.retries + 1, settings.timeout)), station=error.station)
