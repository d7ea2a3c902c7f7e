"""`mesa-hostmot2`: the card is the master of its remotes, and each channel is a station."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Iterable, Sequence

from bridge.driver import Block, Host, Known, MappingWarning, Reading, Result, with_all_tries
from bridge.errors import DeviceError, NoAnswer, Refused, Unreachable
from bridge.points import Action, Kind, Offer, Point
from bridge.priority_lock import Urgency, urgency
from bridge.tags import TagSpec
from bridge.values import Quality, Rejected, Value
from southbound.mesa import parameters
from southbound.mesa.codec import BAUD_RATES
from southbound.mesa.cycle_wire import LONGEST_QUICK_CYCLE
from southbound.mesa.descriptors import Description, Direction
from southbound.mesa.discovery import Ask
from southbound.mesa.driver import CyclicDriver
from southbound.mesa.hostmot2.baud import start_problem
from southbound.mesa.hostmot2.bus import Batch, EthernetBus, make_bus
from southbound.mesa.hostmot2.card import Card, WatchdogTripped
from southbound.mesa.hostmot2.channel import Activity, Knowledge, SerialChannel
from southbound.mesa.hostmot2.channel_startup import ChannelStartup, all_of, has_fault
from southbound.mesa.hostmot2.exchange import SETTLE, Port, exchange
from southbound.mesa.hostmot2.points import card_points
from southbound.mesa.hostmot2.quick_cycle import QuickCycles
from southbound.mesa.hostmot2.registers import CHANNELS, STOPPED, Order, word
from southbound.mesa.hostmot2.settings import HostMot2Settings, endpoint
from southbound.mesa.hostmot2.sslbp import Sslbp
from southbound.mesa.mapping_warnings import remote_warnings
from southbound.mesa.outputs import OutputWrite
from southbound.mesa.points import BAUD_RATE, Ref, Source, remote_points
from southbound.mesa.state import RemoteState
from southbound.transports.device_path import real_path

RESTART_PERIOD = 0.5
"""How often a channel is started while its remote keeps a fault."""

_NOT_EXCHANGED = Reading(None, Quality.DEVICE_FAILURE)


class HostMot2Driver(CyclicDriver[HostMot2Settings]):
    """The driver of a HostMot2 card and its remotes."""

    Settings = HostMot2Settings

    def __init__(self, settings: HostMot2Settings, host: Host) -> None:
        super().__init__(settings, host)
        self.bus = make_bus(settings, host.trace)
        self.channels = {
            f"ch{number}": SerialChannel(number, RemoteState(host, remote, settings.cycle, f"ch{number}"))
            for number, remote in settings.channels.items()
        }
        self._card: Card | None = None
        self._ports: list[Port] = []
        self.startups: list[ChannelStartup] = []
        self._startup_of: dict[SerialChannel, ChannelStartup] = {}
        self._recoveries: dict[SerialChannel, asyncio.Task[None]] = {}
        self._answered_at = 0.0
        self._quick: QuickCycles | None = None

    @classmethod
    def offer(cls, settings: HostMot2Settings, known: Known) -> Offer:
        points, actions, complete = card_points(settings.channels, bool(settings.host)), [], True
        for number, remote in settings.channels.items():
            name = f"ch{number}"
            description = Description.recall(known.get(name), remote.mode)
            complete &= description is not None
            points += remote_points(description, name)
            about = "Read the remote's tables and parameters again. All outputs of its port must be zero"
            actions.append(Action(f"{name}.remote.reread", station=name, description=about))
        return Offer(points, actions, complete=complete)

    @classmethod
    def mapping_warnings(
        cls, settings: HostMot2Settings, known: Known, tags: Sequence[TagSpec]
    ) -> Iterable[MappingWarning]:
        warnings = []
        if problem := start_problem(settings.baud):
            warnings.append(MappingWarning(("baud",), problem))
        for number, remote in settings.channels.items():
            for keys, text in remote_warnings(
                ("channels", str(number)), remote, settings.cycle, known.get(f"ch{number}")
            ):
                warnings.append(MappingWarning(keys, f"ch{number}: {text}"))
        return warnings

    @classmethod
    def claims(cls, settings: HostMot2Settings) -> dict[str, str]:
        if settings.host:
            return {"host": f"UDP {endpoint(settings.host)}".lower()}
        return {"pci": real_path(str(settings.pci))}

    async def take_card(self, card: Card) -> None:
        """Reset the ports, and only then drive the pins: a start that another program left must not reach a remote."""
        self._card = card
        for number, registers in enumerate(card.ports):
            wired = [c for c in self.channels.values() if c.number // CHANNELS == number and c.number in card.channels]
            if wired:
                sslbp = Sslbp(self.bus, registers)
                await sslbp.initialise(self.settings.baud)
                usable = [channel for channel in wired if channel.index < sslbp.channel_count]
                port = Port(sslbp, usable, self._failed, self._begin_recovery)
                self._ports.append(port)
                self.startups.append(ChannelStartup(port, self.cycle, self._failed))
                self._startup_of |= dict.fromkeys(usable, self.startups[-1])
        await card.take_pins(self.settings.channels)

    async def open(self) -> None:
        """All channels are started here, as one that came later would have to wait for its neighbours' outputs."""
        await self.bus.open()
        card = await Card.identify(self.bus)
        await card.require_free()
        await self.take_card(card)
        await all_of(*(startup.start_all() for startup in self.startups))
        self._remember()
        self._check_stored_baud_rates()
        await card.arm(self.settings.watchdog)
        if isinstance(self.bus, EthernetBus) and self.settings.cycle <= LONGEST_QUICK_CYCLE:
            self._quick = QuickCycles(card, self.bus, self._ports)

    async def open_station(self, station: str) -> None:
        channel = self.channels[station]
        if channel not in self._startup_of:
            assert self._card
            numbers = ", ".join(map(str, self._card.channels)) or "none"
            raise Refused(f"{station}: the card's firmware has no such channel. It has {numbers}.")
        channel.state.outputs.drop()  # clients have seen the station go offline
        if await self._start(channel):
            channel.state.recover(hold_off=False)
        else:
            self._begin_recovery(channel)

    async def close(self) -> None:
        card, self._card = self._card, None  # no recovery begins from here on
        self._quick = None
        for recovery in self._recoveries.values():
            recovery.cancel()
        try:
            if self._recoveries:
                await asyncio.wait(self._recoveries.values())
            if card:
                # The pins first: a busy processor may not obey the stop, but can then reach no remote.
                stops = [(port.sslbp.registers.command, word(Order.STOP)) for port in self._ports]
                with contextlib.suppress(DeviceError):
                    self.bus.post(Batch(writes=[*card.release_pins().writes, *stops]))
        finally:
            for channel in self.channels.values():
                channel.halt()
                channel.cs, channel.knowledge, channel.refusal = STOPPED, Knowledge.REMEMBERED, None
                channel.seen_at = 0.0
            self._ports, self.startups, self._startup_of, self._recoveries = [], [], {}, {}
            self.bus.close()

    async def park(self) -> None:
        for channel in self.channels.values():
            channel.state.outputs.drop()
        await self._carry([channel for channel in self.channels.values() if channel.running])

    async def cycle(self) -> None:
        assert self._card
        try:
            await exchange(self._card, self._ports)
        except WatchdogTripped:
            self.bus.counts["watchdog_bites"] += bool(self._answered_at)
            self._answered_at = 0.0
            raise
        self._answered_at = time.monotonic()

    def quick_cycle(self) -> bool:
        return self._quick is not None and self._quick.run()

    def plan(self, points: Sequence[Point]) -> Sequence[Block]:
        return [Block(points, wire_time=0.0)] if points else []

    async def read(self, block: Block) -> Sequence[Result]:
        began = time.monotonic()
        oldest = began - self.settings.freshness
        if self._quick:
            self._quick.take_arrived()
        if not (station := block.points[0].station):
            if self._last_answer < oldest:
                await self.cycle()
            return [self._card_value(point.ref) for point in block.points]
        channel = self.channels[station]
        if any(point.ref.source is Source.PARAMETER for point in block.points):
            await self._refresh_parameters(channel)
            began = time.monotonic()
        while not channel.state.faulted and not (channel.running and channel.state.confirmed_at >= oldest):
            if time.monotonic() - began > self.settings.timeout + 2 * self.settings.cycle:
                raise self._no_transfer(channel, began)
            await asyncio.sleep(self.settings.cycle)
        return [self._remote_value(channel, point.ref) for point in block.points]

    async def write(self, point: Point, value: Value) -> None:
        channel = self.channels[point.station]
        state, startup = channel.state, self._startup_of[channel]
        if point.kind is not Kind.PROCESS:
            await self._write_parameter(channel, point, value)
            return
        state.require_writable()
        async with startup.port.lock:
            state.require_writable()
            if not channel.running:
                raise startup.absence(channel)
            write = state.begin_write(point.ref.name, value)
            try:
                # Between the core's own tries, a cycle would send the old value again.
                await with_all_tries(lambda: self._carry([channel], write), self.settings)
            except Unreachable:
                state.outputs.drop()  # the remote may hold the new value, and must not go back to the old
                raise
            finally:
                state.outputs.write = None
            state.finish_write(write)

    async def call(self, action: Action, arguments: Sequence[Value]) -> Sequence[Value]:
        channel = self.channels[action.station]
        async with self._setup(channel, tables=True):
            pass
        return ()

    @contextlib.asynccontextmanager
    async def _setup(self, channel: SerialChannel, tables: bool = False) -> AsyncIterator[Ask]:
        """The way to a remote's memory, with its port stopped. With `tables`, all is first read again."""
        startup = self._startup_of[channel]
        async with self._starting(startup), startup.setup([channel], tables) as found:
            if channel in found:
                yield found[channel]
                return
        raise startup.failure(channel)

    @contextlib.asynccontextmanager
    async def _starting(self, startup: ChannelStartup) -> AsyncIterator[None]:
        """Holds a port's lock for a start or a setup, and passes on what that has found."""
        async with startup.port.lock:
            before = [channel.state.description for channel in startup.port.channels]
            try:
                yield
            finally:
                if before != [channel.state.description for channel in startup.port.channels]:
                    self._remember()
                self._check_stored_baud_rates()

    async def _write_parameter(self, channel: SerialChannel, point: Point, value: Value) -> None:
        state, name = channel.state, point.ref.name
        if name == BAUD_RATE and (problem := start_problem(BAUD_RATES[int(value)])):
            raise Refused(f"that would put the remote out of reach: {problem}")
        state.writable_parameter(name)
        meant_for = state.description
        async with self._setup(channel) as ask:
            if state.description != meant_for:
                raise Refused(f"{channel.name}: another remote has taken the place of the one that was meant.")
            field = state.writable_parameter(name)
            channel.eeprom_open = True
            try:
                await parameters.write(ask, state.parameters, name, field, value, point.repeatable)
            except (Refused, Rejected):
                channel.eeprom_open = False
                if name not in state.parameters:
                    channel.knowledge = Knowledge.REMEMBERED
                raise
            channel.eeprom_open = False

    async def _refresh_parameters(self, channel: SerialChannel) -> None:
        """Read those of a remote that has rejoined a running port, once that port may stop."""
        port = self._startup_of[channel].port
        if channel.running and channel.knowledge is not Knowledge.CURRENT and not port.energised:
            with contextlib.suppress(Refused):
                async with self._setup(channel):
                    pass

    def _check_stored_baud_rates(self) -> None:
        for channel in self.channels.values():
            channel.state.check_stored_baud(self.settings.baud)

    async def _carry(self, channels: Sequence[SerialChannel], write: OutputWrite | None = None) -> None:
        """Cycle until each of them has confirmed its present image or has failed, or until `write` has ended."""
        began, cycles = time.monotonic(), 0
        while waiting := [c for c in channels if c.running and c.state.confirmed_at < began]:
            if write and waiting[0].state.outputs.write is not write:
                return
            if cycles > 2:
                if time.monotonic() - began > self.settings.timeout:
                    raise self._no_transfer(waiting[0], began)
                await asyncio.sleep(SETTLE)
            await self.cycle()
            cycles += 1

    async def _start(self, channel: SerialChannel) -> bool:
        startup = self._startup_of[channel]
        async with self._starting(startup):
            return await startup.start(channel)

    def _failed(self, channel: SerialChannel) -> None:
        if channel.state.faulted and (channel.activity is Activity.LISTENING or has_fault(channel)):
            self._begin_recovery(channel)
        elif channel in self._startup_of:
            self.host.station_lost(channel.name, str(self._startup_of[channel].failure(channel)))

    def _begin_recovery(self, channel: SerialChannel) -> None:
        if self._card and channel not in self._recoveries:
            self._recoveries[channel] = asyncio.create_task(self._recover(channel))

    async def _recover(self, channel: SerialChannel) -> None:
        """The station stays online while its remote answers, so that clients can see the fault."""
        urgency.set(Urgency.RETRY)
        try:
            while not await self._start(channel):
                await asyncio.sleep(RESTART_PERIOD)
        except DeviceError as error:
            self.host.station_lost(channel.name, str(error))
        finally:
            self._recoveries.pop(channel, None)

    def _remember(self) -> None:
        described = ((name, channel.state.description) for name, channel in self.channels.items())
        self.host.remember({name: description.to_json() for name, description in described if description})

    @property
    def _last_answer(self) -> float:
        return max(self._answered_at, self._quick.answered_at if self._quick else 0.0)

    def _no_transfer(self, channel: SerialChannel, since: float) -> NoAnswer:
        if self._last_answer < since:
            return NoAnswer(f"no answer from {self.bus.name}", "Check the card's power and its cable.")
        return NoAnswer(
            f"{channel.name}: no transfer was confirmed",
            "Check the remote's cable, and that no other program uses the card.",
            station=channel.name,
        )

    def _remote_value(self, channel: SerialChannel, ref: Ref) -> Result:
        state = channel.state
        if ref.source is Source.INPUT and state.faulted:
            return _NOT_EXCHANGED
        value = state.value(ref)
        if ref.source is Source.PARAMETER and not isinstance(value, Reading):
            # Parameters are out of reach while a port runs. Most cannot change unless we write them.
            item = state.packing.parameters[ref.name].item
            if item.is_stored:
                is_sure = channel.knowledge in (Knowledge.CURRENT, Knowledge.STALE)
            else:
                is_sure = channel.knowledge is Knowledge.CURRENT and item.direction != Direction.IN
            if not is_sure:
                return Reading(value, Quality.UNCERTAIN)
        return value

    def _card_value(self, ref: str | tuple[int, int]) -> Value:
        if isinstance(ref, tuple):
            return bool(self.channels[f"ch{ref[0]}"].cs & ref[1])
        match ref:
            case "board":
                return self._card.board if self._card else ""
            case "firmware":
                return "{}.{}".format(*self._ports[0].sslbp.revision) if self._ports else ""
            case "disturbed":
                return self.bus.disturbances % 2**32
        return self.bus.counts[ref] % 2**32
