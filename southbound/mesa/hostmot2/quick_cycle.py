"""The cycle of an Ethernet card while all is well. `southbound.mesa.cycle_wire` has the rules."""

from functools import partial

from bridge.errors import DeviceError
from southbound.mesa.hostmot2.bus import EthernetBus
from southbound.mesa.hostmot2.card import Card
from southbound.mesa.hostmot2.exchange import Port, RoundTrip


class QuickCycles:
    """Quick cycles send the requests of an open card, and take each reply when it is next needed."""

    def __init__(self, card: Card, bus: EthernetBus, ports: list[Port]) -> None:
        self.answered_at = 0.0
        """When the latest request set out whose reply has been taken here."""
        self._card, self._bus, self._ports = card, bus, ports
        self._trip: RoundTrip | None = None

    def run(self) -> bool:
        """Returns False, with nothing sent, if this cycle needs the full exchange."""
        bus = self._bus
        if not self.take_arrived() or bus.trace.sink:
            return False
        for port in self._ports:
            if not port.is_steady():
                return False
        trip = RoundTrip(self._card, self._ports)
        try:
            bus.send_ahead(trip.batches)
        except DeviceError:
            trip.forget()
            return False
        self._trip, bus.wire.unfinished = trip, self._finish
        return True

    def take_arrived(self) -> bool:
        """Take the outstanding reply if it has come. Returns whether the wire is then free."""
        wire, trip = self._bus.wire, self._trip
        if not (wire.unfinished and trip):
            return wire.is_free and not wire.unfinished
        if (reply := self._bus.take_arrived()) is None:
            return False
        self._trip = wire.unfinished = None
        try:
            trip.take(reply)
        except DeviceError as error:
            wire.unfinished = partial(_raise, error)  # for the next full exchange
            return False
        self.answered_at = trip.sent_at
        return wire.is_free

    async def _finish(self) -> None:
        trip, self._trip = self._trip, None
        assert trip
        try:
            reply = await self._bus.finish_ahead()
        except BaseException:
            trip.forget()
            raise
        trip.take(reply)


async def _raise(error: DeviceError) -> None:
    raise error
