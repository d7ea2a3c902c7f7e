"""Answers the requests of one client, one at a time."""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import Coroutine
from functools import cache
from importlib.metadata import version
from typing import Any

from bridge import role
from bridge.events import EventKind
from bridge.live_tags import FreshCopy
from bridge.server import BridgeView
from bridge.tags import Tag
from bridge.values import DataType, Outcome, Value, Verdict
from bridge.writes import QUEUE_WAIT
from northbound.modbus import codec
from northbound.modbus.codec import Change, Code, Frame, Identify, Identity, MaskWrite, Read, ReadWrite, Refusal, Table
from northbound.modbus.directory import Directory, Unit, Units
from northbound.modbus.formats import DoesNotFit
from northbound.modbus.placement import Slot

READ_BACK_WINDOW = 2.0
"""For this long after its write, a client's next read of that device first has the written points read back."""

_CODES = {
    Verdict.ACCESS_DENIED: Code.ILLEGAL_FUNCTION,
    Verdict.UNKNOWN: Code.ILLEGAL_ADDRESS,
    Verdict.NOT_WRITABLE: Code.ILLEGAL_ADDRESS,
    Verdict.OUT_OF_RANGE: Code.ILLEGAL_VALUE,
    Verdict.TYPE_MISMATCH: Code.ILLEGAL_VALUE,
    Verdict.CONFIGURATION_ERROR: Code.DEVICE_FAILURE,
    Verdict.DEVICE_FAILURE: Code.DEVICE_FAILURE,
    Verdict.QUEUE_FULL: Code.BUSY,
    Verdict.NO_COMMUNICATION: Code.NO_RESPONSE,
    Verdict.TIMEOUT: Code.NO_RESPONSE,
}
_VERDICTS = {code: verdict for verdict, code in reversed(_CODES.items())} | {Code.NO_PATH: Verdict.UNKNOWN}
"""For the record of a write that never reached the core."""


@cache
def release() -> str:
    return version("fieldbridge")


class ModbusSession:
    """A Modbus session answers one client's requests, and remembers what the client wrote."""

    def __init__(
        self, bridge: BridgeView, directory: FreshCopy[Directory], host: str, may_write: bool, counts: Counter[str]
    ) -> None:
        self.may_write = may_write
        self.written: dict[Tag, float] = {}
        """What this client wrote and has not read since, and when the device took it."""
        self.redundancy = bridge.redundancy
        self._bridge = bridge
        self._directory = directory
        self._who = f"modbus:{host}"
        self._counts = counts

    def answer(self, frame: Frame, waited: float, at_arrival: Units) -> bytes | Coroutine[Any, Any, bytes]:
        """The reply, or a coroutine for it. A write is queued before this returns, unless it has `waited` too long."""
        if self.redundancy and not role.is_active(self.redundancy):
            return self._refuse_as_standby(frame, role.refusal(self.redundancy))
        try:
            request = codec.decode(frame.pdu)
            if isinstance(request, Change):
                return self._finish(frame, request, *self._start(frame, request, waited, at_arrival))
            unit = self._unit(frame)
            if isinstance(request, Identify):
                return frame.reply(codec.identity_reply(request, _identity(unit)))
            if self.written and (fetching := self._read_back(unit.device)):
                return self._read_after(fetching, frame, request)
            return self._read(frame, request)
        except Refusal as refusal:
            return self._refuse(frame, refusal.code)

    def _unit(self, frame: Frame) -> Unit:
        if unit := self._directory.get().by_number.get(frame.unit):
            return unit
        raise Refusal(Code.NO_PATH, f"no device has unit {frame.unit}")

    def _refuse(self, frame: Frame, code: Code) -> bytes:
        self._counts["exceptions"] += 1
        return frame.refuse(code)

    def _refuse_as_standby(self, frame: Frame, reason: str) -> bytes:
        """Every request gets the same code, so that a client needs one rule to go to the partner."""
        with contextlib.suppress(Refusal):
            if isinstance(request := codec.decode(frame.pdu), Change):
                self._record(frame, _write_of(frame, request), Refusal(Code.NO_RESPONSE, reason))
        return self._refuse(frame, Code.NO_RESPONSE)

    def _read(self, frame: Frame, read: Read) -> bytes:
        data = self._unit(frame).image(read.table).read(read.address, read.quantity)
        return frame.reply(codec.read_reply(frame.pdu[0], read.table, data))

    def _read_back(self, name: str) -> asyncio.Future[Outcome] | None:
        """Without this, a read that follows a write could show the value from before it."""
        recent = time.monotonic() - READ_BACK_WINDOW
        addresses = [tag.spec.point.address for tag, at in self.written.items() if tag.device == name and at > recent]
        self.written = {tag: at for tag, at in self.written.items() if tag.device != name and at > recent}
        device = self._bridge.devices.get(name)
        return device.fetch(addresses) if device and addresses else None

    async def _read_after(
        self, fetching: asyncio.Future[Outcome] | None, frame: Frame, read: Read, *, has_written: bool = False
    ) -> bytes:
        if fetching:
            await asyncio.shield(fetching)  # if it fails, the tags' quality says so
        if not role.is_active(self.redundancy):
            return self._refuse(frame, Code.NO_RESPONSE)
        try:
            return self._read(frame, read)
        except Refusal as refusal:
            # Any other code would say that the request's write was not taken.
            return self._refuse(frame, Code.NO_RESPONSE if has_written else refusal.code)

    def _start(
        self, frame: Frame, request: Change, waited: float, at_arrival: Units
    ) -> tuple[list[Tag], asyncio.Future[Outcome]]:
        """Check the whole request, then queue it. What is refused here is recorded like any other write."""
        write = _write_of(frame, request)
        try:
            if not self.may_write:
                self._counts["writes_denied"] += 1
                raise Refusal(Code.ILLEGAL_FUNCTION, "the address is not in modbus.allow_write")
            unit = self._unit(frame)
            parts = unit.image(write.table).split(write.address, write.data)
            tags = [tag for tag, _, _ in parts]
            if isinstance(request, ReadWrite):
                self._try_read(frame, request.read)
            if waited > QUEUE_WAIT:
                self._counts["writes_dropped"] += 1
                raise Refusal(Code.BUSY, "it waited behind other requests too long, or until its client had left")
            before = at_arrival.get(frame.unit)
            if before is not unit and _targets(before, write) != _targets(unit, write):
                self._counts["writes_dropped"] += 1
                raise Refusal(Code.BUSY, "the meaning of its address changed while it waited behind other requests")
            if isinstance(request, MaskWrite):
                return tags, self._mask(*parts[0][:2], request)
            # A read-only tag is answered with 02 whatever the values are, so it is looked for first.
            if fixed := next((tag for tag in tags if not tag.spec.writable), None):
                raise Refusal(Code.ILLEGAL_ADDRESS, f"{fixed.name} is read-only")
            items = [(tag, _value(tag, slot, data)) for tag, slot, data in parts]
            return tags, self._bridge.writes.write_all(items, self._who)
        except Refusal as refusal:
            self._record(frame, write, refusal)
            raise

    def _try_read(self, frame: Frame, read: Read) -> None:
        try:
            self._read(frame, read)
        except Refusal as refusal:
            raise Refusal(refusal.code, "the registers that the same request reads cannot be served") from None

    def _mask(self, tag: Tag, slot: Slot, request: MaskWrite) -> asyncio.Future[Outcome]:
        form, native, commands = slot.format, tag.spec.type, self._bridge.writes
        if not tag.spec.writable:
            raise Refusal(Code.ILLEGAL_ADDRESS, f"{tag.name} is read-only")
        mask, bits = (
            int.from_bytes(form.arrange(word.to_bytes(2)))
            for word in (~request.and_mask & 0xFFFF, request.or_mask & ~request.and_mask)
        )
        if form.is_scaled or not (native is DataType.BOOL or (native.is_integer and native.size <= 2)):
            raise Refusal(Code.ILLEGAL_ADDRESS, f"the register of {tag.name} does not hold the device's own bits")
        own = 1 if native is DataType.BOOL else 256**native.size - 1
        if bits & ~own:
            raise Refusal(Code.ILLEGAL_VALUE, f"{tag.name} is of type {native}, which lacks some of these bits")
        if native is not DataType.BOOL:
            return commands.write_masked(tag, mask & own, bits, self._who)
        if not mask & own:
            raise Refusal(Code.ILLEGAL_VALUE, f"{tag.name} is bit 0, which the mask leaves out")
        return commands.write(tag, bits, self._who)

    async def _finish(self, frame: Frame, request: Change, tags: list[Tag], sent: asyncio.Future[Outcome]) -> bytes:
        outcome = await sent
        if outcome.verdict in (Verdict.GOOD, Verdict.TIMEOUT):
            self.written |= dict.fromkeys(tags, time.monotonic())
        if not outcome.ok:
            return self._refuse(frame, _CODES[outcome.verdict])
        if isinstance(request, ReadWrite):
            return await self._read_after(self._read_back(tags[0].device), frame, request.read, has_written=True)
        return frame.reply(codec.write_reply(frame.pdu))

    def _record(self, frame: Frame, write: codec.Write, refusal: Refusal) -> None:
        unit = self._directory.get().by_number.get(frame.unit)
        tag = unit.image(write.table).owner(write.address) if unit else None
        subject = tag.name if tag else f"unit {frame.unit} {write.table} {write.address}"
        data = write.data.decode() if write.table is Table.COIL else f"0x{write.data.hex()}"
        verdict = _VERDICTS[refusal.code]
        if tag and refusal.code is Code.ILLEGAL_ADDRESS:
            verdict = Verdict.NOT_WRITABLE
        self._bridge.writes.refuse(EventKind.WRITE, subject, data, self._who, Outcome(verdict, str(refusal)))


def _write_of(frame: Frame, request: Change) -> codec.Write:
    write = request.write if isinstance(request, ReadWrite) else request
    if isinstance(write, MaskWrite):
        return codec.Write(Table.REGISTER, write.address, frame.pdu[5:])
    return write


def _targets(unit: Unit | None, write: codec.Write) -> list[object]:
    """All that decides where a write goes in this unit, and with which values."""
    if unit is None:
        return []
    try:
        parts = unit.image(write.table).split(write.address, write.data)
    except Refusal:
        return []
    return [(unit.device, slot.spec.address, slot.spec.scale, slot.spec.invert, slot.format) for _, slot, _ in parts]


def _value(tag: Tag, slot: Slot, data: bytes) -> Value:
    try:
        return data == b"1" if slot.table is Table.COIL else slot.format.decode(data, tag.spec.type)
    except DoesNotFit as error:
        raise Refusal(Code.ILLEGAL_VALUE, f"{tag.name}: {error}") from None


def _identity(unit: Unit) -> dict[int, str]:
    return {
        Identity.VENDOR_NAME: "fieldbridge",
        Identity.PRODUCT_CODE: unit.driver[:64],
        Identity.REVISION: release(),
        Identity.PRODUCT_NAME: "fieldbridge",
        Identity.MODEL_NAME: unit.driver[:64],
        Identity.APPLICATION_NAME: unit.device,
    }
