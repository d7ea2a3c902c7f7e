"""The cycle: in one round trip, collect what the last DOIT brought on every port, write the outputs, and DOIT again.

The rules:
- A channel's data counts only if the DOIT that fetched it is known to be ours, and its DATA bit is clear.
- CS is read every time, since a remote's fault does not show in DATA.
- Outputs are not rewritten while a DOIT may still be sending them: a value can straddle two registers.
- A channel that has failed is sent only zeros until it is started again.
- A guarded channel (see `RemoteState.is_guarded`) takes two round trips: collect, and only then send.
- After a DOIT that may or may not have run, a clear DATA bit confirms nothing, but a set one may mean a damaged frame.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Sequence

from southbound.mesa.hostmot2.bus import FREELY, Batch, NotRepeated, Repeat
from southbound.mesa.hostmot2.card import Card
from southbound.mesa.hostmot2.channel import Activity, Knowledge, SerialChannel
from southbound.mesa.hostmot2.registers import UNSTARTED, ChannelStatus, Order, word
from southbound.mesa.hostmot2.sslbp import Sslbp, mask_of

SETTLE = 0.001
"""By when a DOIT has ended at 2.5 Mbaud. The manual gives 100 us."""
RIDE_OUT = 0.1
RIDE_OUT_TRANSFERS = 3
"""A channel is never lost before its transfers have failed this often in a row, and for `RIDE_OUT` seconds."""

# Plain names for what each cycle uses: looking up an enum's member is slow.
_REMOTE_FAULT = int(ChannelStatus.REMOTE_FAULT)
_STOPPED, _RUNNING = Activity.STOPPED, Activity.RUNNING


class Port:
    """The cycle of one port, which has up to eight channels."""

    def __init__(
        self,
        sslbp: Sslbp,
        channels: Sequence[SerialChannel],
        on_failure: Callable[[SerialChannel], None],
        on_return: Callable[[SerialChannel], None],
    ) -> None:
        """`on_failure` hears of a remote that has a fault or is silent, and `on_return` of one that answers again."""
        self.sslbp = sslbp
        self.channels = channels
        self.lock = asyncio.Lock()
        """For a write, a start or a setup. The cycle goes on meanwhile, except within `held`."""
        self._on_failure = on_failure
        self._on_return = on_return
        self._held = False
        self._active: list[SerialChannel] = []
        self._images: list[int] = []
        self._collect = self._collect_and_send = Batch()
        self._first = self._width = self._input_words = 0
        self._idle = True
        self._seen_busy: float | None = None
        self._sent_at = 0.0
        self._carried: Sequence[SerialChannel] = ()
        """The channels whose registers are known to hold the results of our DOIT."""
        self._carried_at = 0.0
        self._forgotten = False
        """The registers may hold the results of a DOIT that is not known to have run."""

    @property
    def energised(self) -> list[SerialChannel]:
        return [channel for channel in self.channels if channel.state.outputs.energised]

    @contextlib.asynccontextmanager
    async def held(self) -> AsyncIterator[None]:
        """Keeps the cycle off this port, for other commands."""
        self._held = True
        try:
            await self.sslbp.wait()
            yield
        finally:
            self._held, self._carried, self._seen_busy = False, (), None
            self._forgotten = False
            self._active = []  # a remote may have changed, so the batches are made anew

    def is_steady(self) -> bool:
        """Whether no write or start is under way, and each remote answers and would report a bite by itself."""
        if self._held or self._seen_busy or self.lock.locked():
            return False
        for channel in self.channels:
            if channel.activity is not _STOPPED:
                state = channel.state
                if channel.activity is not _RUNNING or channel.failures or not state.watchdog.latches:
                    return False
        return True

    def plan(self, now: float) -> Batch | None:
        active = [channel for channel in self.channels if channel.activity is not _STOPPED]
        if self._held or not active:
            return None
        if active != self._active:
            self._active, self._images = active, []
            self._compile_reads()
        if not self._idle and (self._seen_busy or now - self._sent_at < SETTLE or self._is_guarded()):
            return self._collect
        images = [self._next_image(channel, now) for channel in active]
        if images != self._images:
            self._images = images
            self._compile_writes()
        self._idle, self._sent_at = False, now
        return self._collect_and_send

    def repeat(self, batch: Batch) -> Repeat:
        """How the batch that has just been planned may be sent again."""
        if batch is self._collect or not self._is_guarded():
            return FREELY
        guarded = [channel for channel in self._active if channel.state.is_guarded]
        timeout = self.sslbp.bus.settings.timeout
        wait = 0.0
        if any(channel.state.loss_is_costly for channel in guarded):
            wait = min(channel.state.reply_time(timeout) for channel in self._active)
        return Repeat(min(channel.state.repeat_until() for channel in guarded), wait)

    def has_yet_to_send(self, batch: Batch) -> bool:
        """Whether the batch only collected for a guarded channel's sake, and the port is now free."""
        return batch is self._collect and self._idle and self._is_guarded()

    def forget(self) -> None:
        self._carried, self._forgotten = (), True
        self.doubt()

    def doubt(self) -> None:
        """A DOIT may have been carried out whose results will not be seen."""
        for channel in self.channels:
            channel.state.outputs.doubt()

    def take(self, batch: Batch, reply: Sequence[int], now: float) -> None:
        if reply[0]:  # still busy: a DOIT of this batch was ignored, or is as good as the one before
            if batch.writes and not self.sslbp.bus.looks_first:
                self.doubt()
            self._seen_busy = self._seen_busy or now
            if now - self._seen_busy > self.sslbp.bus.settings.timeout:
                self._seen_busy = now
                raise self.sslbp.stuck()
            return
        carried, carried_at = self._carried, self._carried_at
        forgotten, self._forgotten = self._forgotten, False
        self._idle, self._seen_busy = batch is self._collect, None
        self._carried, self._carried_at = () if self._idle else self._active, now
        for channel in self._active:
            if channel.activity is _STOPPED:
                continue
            index = channel.index
            at = 2 + index - self._first
            new_bits = reply[at] & ~channel.cs
            channel.cs = reply[at]
            answered = not reply[1] >> index & 1
            if channel.cs & UNSTARTED == UNSTARTED:
                self._stopped(channel)
            elif channel.activity is not _RUNNING:
                if new_bits & _REMOTE_FAULT or channel in carried:
                    self._listen(channel, answered, new_bits, now)
            elif channel.cs & _REMOTE_FAULT:
                channel.failures, channel.seen_at = 0, now
                channel.state.trip(channel.cs >> 24)
                self._fail(channel)
            elif channel in carried and answered:
                channel.failures, channel.seen_at = 0, carried_at
                channel.state.confirm(self._inputs(reply, at), carried_at)
            elif channel in carried or (forgotten and not answered and channel.state.watchdog.bites_on_damage):
                self._miss(channel, carried_at)

    def _is_guarded(self) -> bool:
        for channel in self._active:  # noqa: SIM110 - this runs in every cycle, and `any` takes twice as long
            if channel.state.is_guarded:
                return True
        return False

    def _next_image(self, channel: SerialChannel, now: float) -> int:
        if channel.chattering:
            channel.chattering = False
            channel.state.last_exchange.confirm(now)
        if channel.activity is _RUNNING:
            channel.state.check_gap()
            if channel.state.faulted:
                self._fail(channel)
        return channel.state.outputs.next_image(now)

    def _inputs(self, reply: Sequence[int], at: int) -> int:
        inputs = 0
        for row in range(self._input_words, 0, -1):
            inputs = inputs << 32 | reply[at + row * self._width]
        return inputs

    def _listen(self, channel: SerialChannel, answered: bool, new_bits: int, at: float) -> None:
        if answered or new_bits & _REMOTE_FAULT:
            was_silent = channel.failures > 0
            channel.failures, channel.seen_at = 0, at
            if was_silent:
                self._on_return(channel)
        elif not channel.cs & _REMOTE_FAULT or new_bits & ChannelStatus.TIMEOUT:  # a fault alone may set DATA
            self._count_failure(channel, at)

    @staticmethod
    def _count_failure(channel: SerialChannel, at: float) -> None:
        if not channel.failures:
            channel.failing_since = at
        channel.failures += 1

    def _miss(self, channel: SerialChannel, at: float) -> None:
        """A silent remote keeps its outputs until its watchdog may have bitten, or the core would give it up."""
        state, settings = channel.state, self.sslbp.bus.settings
        self._count_failure(channel, at)
        state.errors += 1
        state.miss()
        silence = at - channel.failing_since
        if channel.failures < RIDE_OUT_TRANSFERS or silence < RIDE_OUT:
            return
        out_of_tries = silence >= settings.timeout * (settings.retries + 1)
        if out_of_tries or state.last_exchange.may_have_dropped(state.watchdog.seconds):
            channel.knowledge = Knowledge.REMEMBERED
            self._fail(channel)

    def _fail(self, channel: SerialChannel) -> None:
        channel.listen()
        self._on_failure(channel)

    def _stopped(self, channel: SerialChannel) -> None:
        was_running = channel.running
        channel.halt()
        channel.knowledge, channel.seen_at = Knowledge.REMEMBERED, 0.0
        if was_running:
            self._on_failure(channel)

    def _compile_reads(self) -> None:
        """The registers of neighbouring channels are neighbours, so each row is one read or write."""
        registers, active = self.sslbp.registers, self._active
        self._first = first = active[0].index
        self._width = width = active[-1].index - first + 1
        self._input_words = max(-(-channel.state.packing.input_bits // 32) for channel in active)
        rows = registers.cs, *registers.interface[: self._input_words]
        self._collect = Batch(
            [(registers.command, 1), (registers.data, 1), *((row + 4 * first, width) for row in rows)]
        )

    def _compile_writes(self) -> None:
        registers, first = self.sslbp.registers, self._first
        images = {channel.index: image for channel, image in zip(self._active, self._images, strict=True)}
        columns = [images.get(first + n, 0) for n in range(self._width)]
        # All rows, used or not: the remote's frame may be longer than its items, and setup leaves data behind.
        writes = [
            (row + 4 * first, b"".join(word(image >> 32 * shift & 0xFFFFFFFF) for image in columns))
            for shift, row in enumerate(registers.interface)
        ]
        writes.append((registers.command, word(Order.DOIT | mask_of(images))))
        self._collect_and_send = Batch(self._collect.reads, writes, if_idle=True)


async def exchange(card: Card, ports: Sequence[Port]) -> None:
    """One cycle of the whole card."""
    async with card.bus.wire:
        if unsent := await _round_trip(card, ports):
            await _round_trip(card, unsent)


class RoundTrip:
    """A round trip is one request to the card, planned for now, and what its reply means for each port."""

    def __init__(self, card: Card, ports: Sequence[Port]) -> None:
        self._card, self._ports = card, ports
        self.sent_at = time.monotonic()
        self.plans: list[tuple[Port, Batch]] = []
        self.batches: tuple[Batch, ...] = (card.heartbeat,)
        for port in ports:
            if batch := port.plan(self.sent_at):
                self.plans.append((port, batch))
                self.batches += (batch,)
        self._disturbances, self._lost = card.bus.disturbances, card.bus.counts.get("lost")

    def forget(self) -> None:
        """No reply will be taken."""
        for port in self._ports:
            port.forget()

    def take(self, reply: Sequence[int]) -> list[Port]:
        """Returns the ports that have yet to send in this cycle."""
        card, bus = self._card, self._card.bus
        for port, batch in self.plans:
            if bus.disturbances != self._disturbances:
                port.forget()
            elif bus.counts.get("lost") != self._lost and batch.writes:
                port.doubt()
        card.check(reply)
        at, unsent = card.heartbeat.size, []
        for port, batch in self.plans:
            port.take(batch, reply[at : at + batch.size], self.sent_at)
            at += batch.size
            if port.has_yet_to_send(batch):
                unsent.append(port)
        return unsent


async def _round_trip(card: Card, ports: Sequence[Port]) -> list[Port]:
    """Returns the ports that have yet to send in this cycle."""
    trip = RoundTrip(card, ports)
    try:
        reply = await card.bus.exchange(*trip.batches, repeat=_strictest_repeat(trip.plans))
    except BaseException as error:
        trip.forget()
        if isinstance(error, NotRepeated):
            return list(ports)
        raise
    return trip.take(reply)


def _strictest_repeat(plans: Sequence[tuple[Port, Batch]]) -> Repeat:
    repeat = FREELY
    for port, batch in plans:
        if (own := port.repeat(batch)) is not FREELY:
            repeat = own if repeat is FREELY else Repeat(min(repeat.until, own.until), min(repeat.wait, own.wait))
    return repeat
