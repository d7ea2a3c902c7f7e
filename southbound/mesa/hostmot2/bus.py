"""The two ways to a card's registers: Ethernet and PCI."""

import asyncio
import contextlib
import math
import random
import struct
import time
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from bridge.errors import InUse, NoAnswer, Unreachable
from bridge.trace import Tracer
from southbound.mesa.cycle_wire import CycleWire
from southbound.mesa.hostmot2 import lbp16, registers
from southbound.mesa.hostmot2.lbp16 import SCRATCH, Command, Space
from southbound.mesa.hostmot2.registers import COOKIE, COOKIE_ADDRESS, word, words
from southbound.mesa.hostmot2.settings import HostMot2Settings, endpoint
from southbound.transports.datagram import DatagramPort
from southbound.transports.mapped_memory import MappedMemory

LISTEN_TIME = 0.06
"""How long to watch for another host's datagrams: more than the watchdog of its remotes would allow it."""

_BARS = {("10b5", "9030"): 5, ("10b5", "9054"): 3, ("10b5", "9056"): 3}
"""By vendor and device, for the older cards with a PLX bridge. Mesa's own bridge uses BAR 0."""
_MESA = "2718"
GET_NUMBER = Command(Space.TIMERS, SCRATCH, 2, 2).encode()
_SET_NUMBER = Command(Space.TIMERS, SCRATCH, 2, 2, b"").encode()


class NotRepeated(Exception):
    """A request got no reply, and could not be sent again as it was. The card may have carried it out."""


class Repeat(NamedTuple):
    """How a request that gets no reply is sent again."""

    until: float = math.inf
    wait: float = 0.0
    """The time to wait for each reply, where that is longer than a cycle."""


FREELY = Repeat()


class Batch:
    """A batch is reads, as (address, count), and then writes, as (address, data)."""

    def __init__(
        self, reads: Sequence[tuple[int, int]] = (), writes: Sequence[tuple[int, bytes]] = (), if_idle: bool = False
    ) -> None:
        """With `if_idle`, a bus that can do so leaves out the writes unless the first word read is 0."""
        self.reads = reads
        self.writes = writes
        self.if_idle = if_idle
        self.size = sum(count for _, count in reads)

    @cached_property
    def encoded(self) -> bytes:
        commands = [*(lbp16.read(*read) for read in self.reads), *(lbp16.write(*write) for write in self.writes)]
        return b"".join(command.encode() for command in commands)


class _Meaning(NamedTuple):
    batches: Sequence[Batch]
    reply: bytes | None = None

    def __str__(self) -> str:
        if self.reply is None:
            return "; ".join(map(str, lbp16.decode(b"".join(batch.encoded for batch in self.batches))))
        parts, at = [], 0
        for address, count in (read for batch in self.batches for read in batch.reads):
            parts.append(f"{address:04X}: {lbp16.in_hex(self.reply[at : at + 4 * count])}")
            at += 4 * count
        return "; ".join(parts) or "done"


class Bus(ABC):
    """A way to the registers of a card."""

    name: str
    looks_first = False
    """Whether it obeys `Batch.if_idle`."""

    def __init__(self, settings: HostMot2Settings, trace: Tracer) -> None:
        self.settings = settings
        self.trace = trace
        self.wire = CycleWire()
        self.counts: Counter[str] = Counter()
        self.disturbances = 0
        """Times that the card had heard something other than our latest request. It may have acted on it."""

    @abstractmethod
    async def open(self) -> None:
        """This writes nothing, and refuses a card that another host is seen to use."""

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    async def exchange(self, *batches: Batch, repeat: Repeat = FREELY) -> tuple[int, ...]:
        """The words read, in one round trip. Hold `wire`. The batches may be carried out more than once."""

    @abstractmethod
    def post(self, batch: Batch) -> None:
        """Write without waiting, as a last word."""

    async def transact(self, *batches: Batch) -> tuple[int, ...]:
        async with self.wire:
            return await self.exchange(*batches)

    async def read(self, address: int, count: int) -> bytes:
        found: list[int] = []
        for start in range(0, count, lbp16.MAX_COUNT):
            found += await self.transact(Batch([(address + 4 * start, min(count - start, lbp16.MAX_COUNT))]))
        return struct.pack(f"<{count}I", *found)


class _Encoded(NamedTuple):
    """Batches, their request up to its number, and the layout of its reply."""

    batches: tuple[Batch, ...]
    body: bytes
    layout: struct.Struct

    @classmethod
    def of(cls, batches: tuple[Batch, ...]) -> "_Encoded":
        body = GET_NUMBER + b"".join(batch.encoded for batch in batches) + _SET_NUMBER
        return cls(batches, body, struct.Struct(f"<{sum(batch.size for batch in batches) + 2}I"))


class EthernetBus(Bus):
    """The way to an Ethernet card.

    LBP16 has no sequence numbers. Each request stores one in a scratch word of the card and reads it back.
    It first reads the number that was there, which tells whether the card has heard anything else in between.
    """

    def __init__(self, settings: HostMot2Settings, trace: Tracer) -> None:
        super().__init__(settings, trace)
        assert settings.host
        self._endpoint = endpoint(settings.host)
        self.name = settings.host
        self._port: DatagramPort | None = None
        self._number = self._oldest = 0
        self._answered: deque[int] = deque(maxlen=64)
        self._timeout, self._cycle = settings.timeout, settings.cycle
        self._latest = _Encoded.of(())
        """Kept because a cycle sends the same batches again and again."""
        self._sent_ahead_at = 0.0

    async def open(self) -> None:
        self._port = await DatagramPort.udp(*self._endpoint)
        before = await self._peek()
        await asyncio.sleep(LISTEN_TIME)
        if (found := await self._peek()) != before:
            raise InUse(f"another program is running the card at {self.name}. Stop it first.")
        self._number = (found + random.randrange(1, 2**20)) % 2**31
        self._answered.append(found)
        self._oldest = self._number + 1

    def close(self) -> None:
        self.wire.unfinished = None
        if self._port:
            self._port.close()

    def post(self, batch: Batch) -> None:
        assert self._port
        self.trace.sent(batch.encoded, _Meaning([batch]))
        self._port.send(batch.encoded)

    async def exchange(self, *batches: Batch, repeat: Repeat = FREELY) -> tuple[int, ...]:
        self._send(batches)
        return await self._await_reply(repeat, asyncio.get_running_loop().time())

    def send_ahead(self, batches: tuple[Batch, ...]) -> None:
        """Send, and do not wake up for the reply. `take_arrived` or `finish_ahead` must come next."""
        assert self._port
        self._port.stop_listening()
        self._send(batches)
        self._sent_ahead_at = time.monotonic()

    def take_arrived(self) -> tuple[int, ...] | None:
        """The words read, if the reply has come, and nothing came before it."""
        assert self._port
        layout = self._latest.layout
        reply = self._port.take_if(layout.size, word(self._number % 2**32))
        return None if reply is None else self._accept(layout.unpack(reply), self._number)

    async def finish_ahead(self) -> tuple[int, ...]:
        """The rest of `exchange`, for a request that was sent ahead."""
        age = time.monotonic() - self._sent_ahead_at
        # This process may have stood still. The time beyond one cycle is not held against the card.
        return await self._await_reply(FREELY, asyncio.get_running_loop().time() - min(age, self._cycle))

    def _send(self, batches: tuple[Batch, ...]) -> None:
        assert self._port
        if batches != self._latest.batches:
            self._latest = _Encoded.of(batches)
        self._number += 1
        request = self._latest.body + word(self._number % 2**32) + GET_NUMBER
        if self.trace.sink:
            self.trace.sent(request, _Meaning(batches))
        self._port.send(request)

    async def _await_reply(self, repeat: Repeat, sent: float) -> tuple[int, ...]:
        """A request is sent again each cycle until one copy is answered, so a loss costs no more than a cycle."""
        port, trace, now = self._port, self.trace, asyncio.get_running_loop().time
        assert port
        batches, _, layout = self._latest
        first, deadline = self._number, sent + self._timeout
        while True:
            window = min(sent + max(self._cycle, repeat.wait), deadline)
            while datagram := await port.receive(window):
                reply = datagram.data
                age = (self._number - int.from_bytes(reply[-4:], "little")) % 2**32
                if len(reply) == layout.size and age <= self._number - first:
                    if trace.sink:
                        trace.received(reply, _Meaning(batches, reply[4:-4]))
                    return self._accept(layout.unpack(reply), self._number - age)
                self._reject(reply, age)
                if now() > deadline + self._cycle:
                    break
            self.counts["lost"] += 1
            self.trace.no_answer("no answer from the card")
            if now() >= deadline:
                raise self._silence()
            if now() >= repeat.until:
                raise NotRepeated
            self._send(batches)
            sent = now()

    def _accept(self, reply: tuple[int, ...], number: int) -> tuple[int, ...]:
        # Ours from the last that was answered onwards may each have been the latest to arrive.
        before = reply[0]
        if before != self._answered[-1] and (number - before) % 2**32 > number - self._oldest:
            self.disturbances += 1
        self._oldest = number
        self._answered.append(reply[-1])
        return reply[1:-1]

    def _reject(self, reply: bytes, age: int) -> None:
        kind = "stray"
        if len(reply) >= 8 and age < 2**16:
            kind = "doubled" if int.from_bytes(reply[-4:], "little") in self._answered else "late"
        self.counts[kind] += 1
        self.trace.received(reply, f"{kind}: ignored")

    async def _peek(self) -> int:
        """Read the scratch word without writing it, which would upset the host that may be using it."""
        port, now = self._port, asyncio.get_running_loop().time
        assert port
        port.discard_input()
        deadline = now() + self.settings.timeout
        while now() < deadline:
            self.trace.sent(GET_NUMBER, "read the number of the latest request")
            port.send(GET_NUMBER)
            window = min(now() + self.settings.timeout / 3, deadline)
            while (datagram := await port.receive(window)) and (len(datagram.data) == 4 or now() < deadline):
                self.trace.received(datagram.data)
                if len(datagram.data) == 4:
                    return int.from_bytes(datagram.data, "little")
        raise self._silence()

    def _silence(self) -> NoAnswer:
        return NoAnswer(f"no answer from {self.name}", "Check the card's power, its cable and its address jumpers.")


def resource_file(path: Path) -> Path:
    """The file with the registers, where `path` may be a card's folder in sysfs."""
    if not path.is_dir():
        return path
    try:
        vendor, device = ((path / name).read_text().strip().removeprefix("0x") for name in ("vendor", "device"))
    except (OSError, ValueError) as error:
        raise Unreachable(f"{path} is not the folder of a PCI card.") from error
    if vendor != _MESA and (vendor, device) not in _BARS:
        raise Unreachable(f"{path} is not a Mesa card: its ID is {vendor}:{device}. Look for 2718 in `lspci -nn`.")
    return path / f"resource{_BARS.get((vendor, device), 0)}"


class PciBus(Bus):
    """The way to a PCI card, through its resource file."""

    looks_first = True

    def __init__(self, settings: HostMot2Settings, trace: Tracer) -> None:
        super().__init__(settings, trace)
        assert settings.pci
        self._path = settings.pci
        self.name = str(settings.pci)
        self._memory: MappedMemory | None = None

    async def open(self) -> None:
        self._memory = MappedMemory(resource_file(self._path), 0, registers.SIZE, 4)

    def close(self) -> None:
        if self._memory:
            self._memory.close()
            self._memory = None

    def post(self, batch: Batch) -> None:
        with contextlib.suppress(Unreachable):
            self._access([batch])

    async def exchange(self, *batches: Batch, repeat: Repeat = FREELY) -> tuple[int, ...]:
        return self._access(batches)

    def _access(self, batches: Sequence[Batch]) -> tuple[int, ...]:
        assert self._memory
        self._memory.check()
        cells = self._memory.cells
        found: list[int] = []
        for batch in batches:
            start = len(found)
            for address, count in batch.reads:
                found += [cells[index] for index in range(address // 4, address // 4 + count)]
            # After the reads and before the writes: a card that has failed reads as all ones.
            if (cookie := cells[COOKIE_ADDRESS // 4]) != COOKIE:
                raise Unreachable(
                    f"{self.name} is no working HostMot2 card: its cookie reads {cookie:08X}. "
                    "Check that the card is enabled and has its firmware."
                )
            if not (batch.if_idle and found[start]):
                for address, data in batch.writes:
                    for index, value in enumerate(words(data), address // 4):
                        cells[index] = value
        if self.trace.active:
            reply = struct.pack(f"<{len(found)}I", *found)
            self.trace.sent(b"".join(data for batch in batches for _, data in batch.writes), _Meaning(batches))
            self.trace.received(reply, _Meaning(batches, reply))
        return tuple(found)


def make_bus(settings: HostMot2Settings, trace: Tracer) -> Bus:
    return EthernetBus(settings, trace) if settings.host else PciBus(settings, trace)
