"""Requests and their replies on a serial line. docs/writing-a-driver.md says where the rules end.

Most replies do not say which request they answer. So `SerialExchange.ask` keeps these rules:
- What came before the request is dropped.
- A reply counts only if nothing else follows it. Had it been a stray, the true reply would follow.
- A request that ends without such a reply may still be answered, also after the port was closed. Its reply is *owed*.
- A read is sent once more for each reply that is owed, and the last reply counts. Replies keep their order, so
  the owed ones come first. It is also sent once more if its reply may be a copy of another request's.
- Any other request is sent only once. If a reply is owed, the probe goes before it.
- Where each reply names its station, what one station owes does not slow down the others.

A protocol that has a better way says so: with `Request.numbered`, or with a `resynchronise` of its own.
"""

import asyncio
import re
import time
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from bridge.errors import NoAnswer
from bridge.late_replies import GuardedRead, guarded_read, recovery_time
from bridge.trace import Tracer
from southbound.transports.serial_port import SerialPort, SerialSettings

T = TypeVar("T")

MAX_HEARD = 8192
"""A line that brings this much with no answer in it carries only noise."""
MAX_OWED = 2
"""With more, each lost reply would cause so many requests that a poor line never recovered."""
MIN_SETTLE = 0.02
"""How long a USB adapter may hold bytes that it has received."""
MAX_SETTLE = 0.5
DOUBTFUL_SETTLE = 0.2
"""For a reply that is in doubt and cannot be asked for again."""
RECENT_REPLIES = 8
RECENT_THINK_TIMES = 16


@dataclass(frozen=True, slots=True)
class Request(Generic[T]):
    """A request is the bytes to send, and the way to find their reply."""

    data: bytes
    find: Callable[[bytes], T | None]
    """Gets all that has been heard since the request. Returns the first whole reply that fits it, or None."""
    only_reads: bool = False
    """The request changes nothing, so it may be sent several times."""
    numbered: bool = False
    """`find` accepts only a reply with this request's sequence number, so no other care is needed."""
    reply_size: int = 32
    """About how many bytes the reply has. Their time on the wire comes on top of `timeout`."""
    meaning: object = ""
    """What `trace` shows beside the bytes."""
    station: str = ""
    """Who is asked, if `find` accepts only a reply that names this station."""
    probe: "Request[Any] | None" = None
    """Takes the place of the exchange's `probe`, such as a read of the same station."""


@dataclass(slots=True)
class Heard(Generic[T]):
    """All the bytes that came after a request, and the reply that was found in them."""

    data: bytes
    reply: T | None


def text_line(pattern: str, end: bytes = b"\n") -> Callable[[bytes], str | None]:
    """A `Request.find` for a text protocol: the first whole line of printable ASCII that matches `pattern`."""
    expected = re.compile(pattern)

    def find(heard: bytes) -> str | None:
        for line in heard.split(end)[:-1]:
            text = line.strip(b" \r\n").decode("latin-1")
            if text.isascii() and text.isprintable() and expected.fullmatch(text):
                return text
        return None

    return find


def _settling_time(think_time: float, at_least: float = 0.0) -> float:
    return min(max(1.25 * think_time + MIN_SETTLE, at_least), MAX_SETTLE)


class SerialExchange:
    """A serial exchange owns a port, its deadlines and its trace, and keeps replies in step with requests.

    It serves one task at a time. Keep one for the driver's whole life, as it remembers which replies are owed.
    """

    def __init__(
        self,
        settings: SerialSettings,
        trace: Tracer,
        *,
        advice: str = "",
        probe: Request[Any] | None = None,
        resynchronise: Callable[[], Awaitable[object]] | None = None,
        on_unasked: Callable[[bytes], None] | None = None,
        idle_bytes: bytes = b"",
    ) -> None:
        """`probe` is a read whose reply cannot pass for that of a write.

        `resynchronise` uses `transact`, and returns once no reply to an earlier request can come any more.
        `on_unasked` gets the bytes that are dropped before a request. `advice` ends each `NoAnswer`.
        `idle_bytes` may follow a reply, as when an RS-485 line is released. No reply may consist of only these.
        """
        self.port = SerialPort(settings)
        self.in_step = False
        """False while a reply to an earlier request may still come. A protocol that sees a sign of one clears it."""
        self.echoes = False
        """The line returns each request, as some RS-485 adapters do. Only what follows that echo is heard."""
        self._settings = settings
        self._character = settings.wire_time(1)
        self._idle_bytes = idle_bytes
        self._trace = trace
        self._advice = advice or f"Check the cable, and that the device is set to {settings.framing}."
        self._probe = probe
        self._resynchronise = resynchronise
        self._on_unasked = on_unasked
        self._owed: defaultdict[str, deque[float]] = defaultdict(lambda: deque(maxlen=MAX_OWED))
        """Until when each owed reply is expected, by station. Those under the empty name may come from any.
        None is ever ticked off, as what came may have been a copy."""
        self._recent: deque[tuple[bytes, bytes]] = deque(maxlen=RECENT_REPLIES)
        self._think_times: defaultdict[str, deque[float]] = defaultdict(lambda: deque(maxlen=RECENT_THINK_TIMES))
        self._last_asked = ""

    @property
    def allowance(self) -> float:
        """The `Block.allowance` for one `ask` of a read, which a slow device may have to answer several times."""
        timeout = self._settings.timeout
        return (MAX_OWED + 1) * (timeout + min(timeout, MAX_SETTLE))

    async def open(self) -> None:
        await self.port.open()
        self.in_step = False
        if not self._count_owed():
            self._owe()  # to whoever had the port before

    async def close(self) -> None:
        await self.port.close()

    async def ask(self, request: Request[T]) -> T:
        """The reply to this request, or `NoAnswer`. This is one try: the core makes the others."""
        await self.get_in_step()
        if request.numbered:
            return self._require_reply(request, await self.transact(request))
        if request.only_reads:
            return await self._read(request)
        probe = request.probe or self._probe
        if probe and self._count_owed(request.station):
            await self._read(probe)
        return await self._change(request)

    async def get_in_step(self) -> None:
        """Drop what nobody asked for, and have the protocol resynchronise if it can and must."""
        self.drop_unasked()
        if self._resynchronise and not self.in_step:
            await self._resynchronise()
            self.in_step = True
            self._owed.clear()

    def drop_unasked(self) -> bytes:
        """Drop, and return, all that has arrived since the last reply."""
        unasked = self.port.discard_input()
        if unasked and unasked.strip(self._idle_bytes):
            self._trace.received(unasked, "not asked for")
            self.in_step = False
            if not self._count_owed():
                self._owe()  # more of it may follow
            if self._on_unasked:
                self._on_unasked(unasked)
        return unasked

    async def transact(self, request: Request[T], wait: float | None = None, quiet: float | None = None) -> Heard[T]:
        """Send once, and listen until a reply fits. By itself this does not show whose reply that is.

        `wait` replaces `timeout` as the time by which the reply must begin. With `quiet`, that much silence after
        as many bytes as a reply has ends the wait.
        """
        settings, now = self._settings, asyncio.get_running_loop().time
        was_in_step, self.in_step = self.in_step, False  # and so it stays if this call is cancelled
        time_left = settings.timeout if wait is None else wait
        if settings.rtscts:
            time_left = await self._wait_for_cts(time_left)
        self.port.write(request.data)
        if self._trace.sink:
            self._trace.sent(request.data, request.meaning)
        sent = now() + self._character * len(request.data)
        deadline = begun_by = sent + time_left
        station = self._last_asked = request.station
        received, heard, reply = b"", b"", None
        think_time = 0.0
        while len(received) < MAX_HEARD and (data := await self.port.read(deadline)):
            if not heard.strip(self._idle_bytes):
                think_time = now() - sent
            received += data
            heard = received.partition(request.data)[2] if self.echoes else received
            reply = request.find(heard)
            if reply is not None:
                break
            deadline = begun_by + self._character * (min(len(heard), request.reply_size) + request.reply_size)
            if quiet is not None and len(heard) >= request.reply_size:
                deadline = min(deadline, now() + quiet)
        if heard.strip(self._idle_bytes) and sent + think_time <= begun_by:  # later, this process was the late one
            self._think_times[station].append(think_time)
        if reply is not None:
            if self._trace.sink:
                self._trace.received(heard, reply)
            self.in_step = was_in_step
        else:
            await self._end_without_reply(request, heard, time_left)
        return Heard(heard, reply)

    async def _end_without_reply(self, request: Request[T], heard: bytes, waited: float) -> None:
        settings = self._settings
        if heard:
            self._trace.received(heard, "no valid answer")
        elif self._trace.active:
            self._trace.no_answer(f"no answer on {settings.port} within {waited * 1000:.0f} ms")
        if settings.rtscts and self.port.discard_output():
            await asyncio.sleep(settings.wire_time(len(request.data)) + MIN_SETTLE)  # until it has left the adapter

    async def _wait_for_cts(self, limit: float) -> float:
        """Returns what the wait has left of `limit`."""
        now = asyncio.get_running_loop().time
        deadline = now() + limit
        await self.port.wait_until_clear(deadline)
        return max(deadline - now(), 0.0)

    async def settle(self, at_least: float = 0.0) -> bytes:
        """Listen until the line has been silent for longer than the device takes to answer. Returns what came."""
        now = asyncio.get_running_loop().time
        silence = _settling_time(self._usual_think_time(), at_least)
        last_moment = now() + silence + min(self._settings.timeout, MAX_SETTLE)
        was_in_step, self.in_step = self.in_step, False
        more = b""
        while len(more) < MAX_HEARD and (data := await self.port.read(min(now() + silence, last_moment))):
            more += data
        if more:
            self._trace.received(more, "after the reply")
        self.in_step = was_in_step and not more
        return more

    def give_up(self, what: str = "", *, heard: bool = False) -> NoAnswer:
        """End a try: what has not left the port must not leave later. Returns the error to raise."""
        self.port.discard_output()
        if not what:
            what = f"no valid answer on {self._settings.port}" if heard else f"no answer on {self._settings.port}"
        return NoAnswer(what, self._advice)

    async def _read(self, request: Request[T]) -> T:
        asked = time.monotonic()  # the reply that counts may answer the first request
        owed = self._count_owed(request.station)
        for _ in range(owed):
            await self._listen_out(request)
        reply, frame, alone = await self._listen_out(request)
        if alone and self._may_be_copy(request, frame):
            reply, frame, alone = await self._listen_out(request)
        quickest = min(self._think_times[request.station], default=0.0)
        least = self._character * (len(request.data) + len(frame)) + max(quickest, 0.0) + _settling_time(quickest)
        earlier = guarded_read.get()  # a block may take several requests
        guarded_read.set(GuardedRead(asked, owed, least + (earlier.least if earlier else 0.0)))
        return self._accept(request, reply, frame, alone)

    async def _change(self, request: Request[T]) -> T:
        owed = self._count_owed(request.station)
        reply, frame, alone = await self._listen_out(request)
        if alone and (owed or self._may_be_copy(request, frame)):
            alone = self._has_only_copies(await self.settle(DOUBTFUL_SETTLE), frame)
        return self._accept(request, reply, frame, alone)

    async def _listen_out(self, request: Request[T]) -> tuple[T, bytes, bool]:
        """The reply, the bytes up to its end, and whether nothing but copies of them followed."""
        self.drop_unasked()
        try:
            heard = await self.transact(request)
            reply = self._require_reply(request, heard)
            data = heard.data + await self.settle()
        except BaseException:
            self._owe(request.station)
            raise
        end = next(end for end in range(1, len(heard.data) + 1) if request.find(data[:end]) is not None)
        return reply, data[:end], self._has_only_copies(data, data[:end])

    def _has_only_copies(self, data: bytes, frame: bytes) -> bool:
        return not data.replace(frame, b"").strip(self._idle_bytes)

    def _accept(self, request: Request[T], reply: T, frame: bytes, alone: bool) -> T:
        if not alone:
            self.in_step = False
            self._owe(request.station)
            raise self.give_up(f"more than one answer on {self._settings.port}")
        self._recent.append((request.data, frame))
        return reply

    def _require_reply(self, request: Request[T], heard: Heard[T]) -> T:
        if heard.reply is None:
            if not request.only_reads:
                self.port.discard_undelivered()
            raise self.give_up(heard=bool(heard.data))
        return heard.reply

    def _usual_think_time(self) -> float:
        """The second longest of late, or the latest if that is longer. One slow reply must not slow a whole scan."""
        times = self._think_times[self._last_asked]
        if len(times) < 3:
            return max(times, default=0.0)
        return max(times[-1], sorted(times)[-2])

    def _may_be_copy(self, request: Request[T], frame: bytes) -> bool:
        return any(frame == reply and request.data != asked for asked, reply in self._recent)

    def _owe(self, station: str = "") -> None:
        period = recovery_time(self._settings.timeout)
        self._owed[station].append(asyncio.get_running_loop().time() + period)

    def _count_owed(self, station: str = "") -> int:
        now = asyncio.get_running_loop().time()
        return min(sum(until > now for name in {"", station} for until in self._owed[name]), MAX_OWED)
