"""What a driver holds of one remote: its images, faults and parameters. No I/O.

The rules:
- `outputs` holds only values that the remote has confirmed without a fault.
- Whatever breaks the run (a fault, a lost link, another remote) empties it, and nothing fills it but a write.
- After a fault, writes fail for `HOLD_OFF`: one that was already on its way assumed outputs that are now off.
"""

import time

from bridge.driver import Host, Reading, Result
from bridge.errors import BadAddress, Refused
from bridge.values import Quality, Value
from southbound.mesa.codec import RemoteFault, flag_name, in_words
from southbound.mesa.descriptors import Description, Identity
from southbound.mesa.fields import Field, Form, Packing, pack, signed
from southbound.mesa.points import WATCHDOG, Ref, Source
from southbound.mesa.settings import RemoteSettings

HOLD_OFF = 0.5
USUAL_WATCHDOG = 0.05

_FAULT_BITS = {flag_name(fault): int(fault) for fault in RemoteFault}
_UNREAD = Reading(None, Quality.WAITING)
_UNREADABLE = Reading(None, Quality.CONFIGURATION_ERROR)


class RemoteState:
    def __init__(self, host: Host, settings: RemoteSettings, cycle: float, station: str = "") -> None:
        self.settings = settings
        self.description = Description.recall(host.known.get(station or "remote"), settings.mode)
        self.packing = Packing({}, {}, {}, 0, 0)
        self.parameters: dict[str, Value | None] = {}
        self.outputs = 0
        self.confirmed_at = 0.0
        """When the latest transfer that was answered set out."""
        self.faulted = False
        self.errors = 0
        self._host = host
        self._cycle = cycle
        self._prefix = f"{station}: " * bool(station)
        self._inputs = 0
        self._written: dict[str, Value] = {}
        self._encoders: dict[str, Field] = {}
        self._counts: dict[str, int] = {}
        self._faults = 0
        self._unseen = 0
        self._held_until = 0.0
        self._bites = 0
        self._dropped = False

    def admit(self, identity: Identity) -> None:
        if self.settings.unit not in (None, identity.unit):
            raise Refused(
                f"found a {identity}, but the mapping says 0x{self.settings.unit:08X}. Check the cables, or `unit`."
            )

    def adopt(self, description: Description, parameters: dict[str, Value | None]) -> None:
        before, self.description = self.description, description
        changed = None
        if before and before.identity[:2] != description.identity[:2]:
            changed = f"a {description.identity} has taken the place of the {before.identity}. Its outputs are at zero."
        self._report("identity", changed)
        self.packing, self.parameters = pack(description), parameters
        self._encoders = {name: field for name, field in self.packing.inputs.items() if field.form is Form.COUNT}
        warning = None
        if not self.watchdog:
            warning = "the remote's watchdog is switched off, so its outputs stay on if the bridge fails."
        elif self.watchdog < 2 * self._cycle:
            warning = f"`cycle` is too slow for the remote's watchdog of {self.watchdog * 1000:g} ms."
        self._report("watchdog", warning)

    @property
    def watchdog(self) -> float:
        """In seconds; 0 if it is off. A remote does not show the time in force, only the stored one."""
        stored = self.parameters.get(WATCHDOG)
        return stored / 1000 if isinstance(stored, int) else USUAL_WATCHDOG

    def confirm(self, inputs: int, at: float) -> None:
        self._inputs, self.confirmed_at = inputs, at
        for name, field in self._encoders.items():
            count = self._counts.get(name, 0)
            self._counts[name] = count + signed(field.raw(inputs) - count, field.width)

    def drop(self) -> None:
        """The run is broken."""
        self._dropped |= bool(self.outputs)
        self.outputs = 0
        self._written.clear()

    def restart_counts(self) -> None:
        """After a time without transfers, in which an encoder's count may have wrapped."""
        self._counts.clear()

    def trip(self, faults: int) -> None:
        """The remote reports a fault."""
        if self.faulted and faults == self._faults:
            return
        self._bites += bool(
            faults & RemoteFault.WATCHDOG and not (self.faulted and self._faults & RemoteFault.WATCHDOG)
        )
        self.drop()
        self.faulted, self._faults = True, faults
        self._unseen |= faults
        self._report("fault", None)  # so that a second bite is logged too
        self._report("fault", f"{self._complaint()}. Its outputs are at zero, and stay so until they are written.")

    def recover(self, hold_off: bool = True) -> None:
        """The remote has taken outputs of zero, and has no fault."""
        if self.faulted:
            self._held_until = time.monotonic() + HOLD_OFF
            self._report("fault", None)
        if not hold_off:
            self._held_until = 0.0
        self.faulted = False

    def require_healthy(self) -> None:
        if self._troubled():
            raise Refused(f"{self._complaint()}. Its outputs are at zero; write again once the fault has cleared.")

    def with_output(self, name: str, value: Value) -> int:
        """The image that would carry a write."""
        self.require_healthy()
        if name not in self.packing.outputs:
            raise BadAddress(f"the remote has no output {name}.")
        try:
            return self.packing.outputs[name].encode(self.outputs, value)
        except ValueError as error:
            raise Refused(f"{error}.") from None

    def commit(self, name: str, value: Value, image: int) -> None:
        self.outputs, self._dropped = image, False
        if self.packing.outputs[name].form is Form.SCALED:
            self._written[name] = value  # writing back the nearest step would lose another step each time

    def parameter(self, name: str) -> Field:
        if name not in self.packing.parameters or self.parameters.get(name, 0) is None:
            raise BadAddress(f"the remote does not answer for the parameter {name}.")
        return self.packing.parameters[name]

    def value(self, ref: Ref) -> Result:
        source, name = ref
        if source is Source.FAULT:
            # A fault that was cleared between two scans is shown by the next.
            bit = _FAULT_BITS[name]
            shown = self._unseen & bit or (self._faults & bit and self._troubled())
            self._unseen &= ~bit
            return bool(shown)
        if source is Source.ABOUT:
            return self._about(name)
        if source is Source.PARAMETER:
            held = self.parameters.get(name, _UNREAD)
            return _UNREADABLE if held is None else held
        field = (self.packing.inputs if source is Source.INPUT else self.packing.outputs).get(name)
        if field is None:
            return _UNREADABLE
        if source is Source.OUTPUT:
            return self._written[name] if name in self._written else field.decode(self.outputs)
        value = self._counts.get(name, 0) if field.form is Form.COUNT else field.decode(self._inputs)
        # Without its field supply, say, a remote still answers, but its inputs mean little.
        return Reading(value, Quality.UNCERTAIN) if self.faulted and self._faults != RemoteFault.WATCHDOG else value

    def _about(self, name: str) -> Value:
        assert self.description
        match name:
            case "outputs_dropped":
                return self._dropped
            case "watchdog_bites":
                return self._bites % 2**32
            case "errors":
                return self.errors % 2**32
            case "name":
                return self.description.identity.name
            case "unit":
                return self.description.identity.unit
        return f"{self.settings.mode} {self.description.software_modes.get(self.settings.mode, '')}".strip()

    def _troubled(self) -> bool:
        return self.faulted or time.monotonic() < self._held_until

    def _complaint(self) -> str:
        if self._faults == RemoteFault.WATCHDOG:
            return "the remote's watchdog has bitten, or its power was off"
        return f"the remote reports a fault: {in_words(RemoteFault(self._faults)) or 'one that has already passed'}"

    def _report(self, topic: str, text: str | None) -> None:
        self._host.report(self._prefix + topic, text and self._prefix + text)
