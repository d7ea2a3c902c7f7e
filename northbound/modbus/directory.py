"""What each unit ID serves now. It follows the store and the mapping, and serves an address once it is on disk."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import structlog

from bridge.checks import LoadedMapping
from bridge.errors import UserError
from bridge.role import Role, is_active
from bridge.server import BridgeView
from bridge.shared_document import NotShared
from bridge.tags import Tag, TagSpec
from bridge.wakeup import until_next
from northbound.modbus.codec import Table
from northbound.modbus.image import Fresh, Image
from northbound.modbus.pair_lock import PairLock
from northbound.modbus.placement import AllowedChanges, Finding, Placement, Slot
from northbound.modbus.plan import Plan, make_plan
from northbound.modbus.record import AssignmentsFile
from northbound.modbus.settings import ModbusSettings
from northbound.modbus.shared import SharedAssignments
from northbound.modbus.units import DEFAULT_UNITS

RETRY = 5.0
AFTER_TAKEOVER = 5.0
"""If every tag has its address, recording the pinned ones waits this long, so that the first reads come first."""
FILE_CHECK_PERIOD = 1.0
"""How often the bridge looks whether a command has changed the record, or somebody has deleted it."""
NEW_ADDRESSES = (
    "the state folder has no Modbus addresses, so they are handed out anew. If clients were set up for this bridge"
    " before, stop it and restore its folder. To keep the addresses safe, see `fieldbridge modbus save --help`"
)
log = structlog.get_logger()


class Unit(NamedTuple):
    """A unit is one device as Modbus serves it."""

    device: str
    driver: str
    number: int
    registers: Image
    coils: Image
    left_out: int
    retired: int

    def image(self, table: Table) -> Image:
        return self.coils if table is Table.COIL else self.registers

    def slot(self, tag: Tag) -> Slot | None:
        return self.registers.slots.get(tag) or self.coils.slots.get(tag)


Units = Mapping[int, Unit]
"""By unit ID. A change of the directory makes a new one."""


class Directory:
    """The directory holds the units that are served, and rebuilds them when tags or the mapping change."""

    def __init__(self, settings: ModbusSettings, bridge: BridgeView, counts: Counter[str]) -> None:
        self.by_number: dict[int, Unit] = {}
        self.by_device: dict[str, Unit] = {}
        self.replies: dict[bytes, bytes] = {}
        """Replies by request, both without their transaction. Emptied whenever one of them may be out of date."""
        self._settings = settings
        self._bridge = bridge
        self._counts = counts
        self._mapping = bridge.mapping
        """The mapping that is served. During a reload, which may yet fail, the bridge already has the next one."""
        self._allowed = AllowedChanges.NONE
        self._file = AssignmentsFile(bridge.state, settings.addresses, bridge.mapping.path)
        document = bridge.shared_document("modbus")
        self._shared = SharedAssignments(document, self._file.path) if document else None
        self._agreed = self._shared is None
        """The record is known to agree with that of the other bridges."""
        self._assigning = self._shared is None
        """Of a pair, only the active bridge hands out addresses."""
        self._pair_lock = PairLock(bridge.state)
        self._leave_pair: Callable[[], None] = lambda: None
        self._fresh: Fresh = {None}
        self._outdated: set[str] = set()
        self._wake = asyncio.Event()
        self._updating = asyncio.Lock()
        self._task: asyncio.Task[None] | None = None
        self._record_error = ""
        """Why nothing can be recorded now."""
        self._logged_findings: set[Finding] = set()
        self._logged_unfit: set[str] = set()

    async def start(self) -> None:
        """`changed` and `reshaped` must be listening by now."""
        await asyncio.to_thread(self._file.refresh)
        if self._shared and (redundancy := self._bridge.redundancy):
            await asyncio.to_thread(self._pair_lock.open)
            self._leave_pair = redundancy.changed.connect(self._follow_pair)
            self._follow_pair()
        if not (self._file.was_found or self._settings.addresses or self._settings.listen.is_loopback):
            log.warning(NEW_ADDRESSES, state=str(self._bridge.state.folder))
        # A reload that starts this server may yet fail: its pinned addresses are recorded with `remap`.
        await self._take_mapping(AllowedChanges.ASSIGN if self._bridge.ready else AllowedChanges.ALL)
        self._task = asyncio.create_task(self._follow())

    async def stop(self) -> None:
        self._leave_pair()
        self._pair_lock.close()
        if self._shared:
            self._shared.document.report(None)
        async with self._updating:  # a thread may be writing the assignments
            if self._task:
                self._task.cancel()
                await asyncio.wait([self._task])

    async def remap(self) -> None:
        await self._take_mapping(AllowedChanges.ALL)

    async def _take_mapping(self, allowed: AllowedChanges) -> None:
        async with self._updating:
            self._mapping, self._allowed = self._bridge.mapping, allowed
            self._logged_findings.clear()
            self._logged_unfit.clear()
            self._outdated.clear()
            await self._update(list(self._mapping.devices))

    def changed(self, tags: Sequence[Tag]) -> None:
        """Mark the tags as out of date. They are encoded when a client reads them."""
        before = len(self._fresh)
        if before > 1:
            self._fresh.difference_update(tags)
            if len(self._fresh) < before:
                self.replies.clear()

    def reshaped(self, device: str, added: Sequence[Tag], removed: Sequence[Tag]) -> None:
        self.changed(removed)  # they are Bad now, and nothing else says so
        if added or removed:
            self._outdated.add(device)
            self._wake.set()

    def _follow_pair(self) -> None:
        assert self._shared
        was_assigning, self._assigning = self._assigning, is_active(self._bridge.redundancy)
        self._pair_lock.set_active(self._assigning)
        if self._shared.is_behind and not (was_assigning and self._assigning):
            self._agreed, self.by_number = False, {}
            self.replies.clear()
        if self._shared.is_behind or not self._agreed:
            self._update_all_soon()
        elif self._assigning and not was_assigning:
            units = [self.by_device.get(name) for name in self._mapping.devices]
            is_whole = all(unit and not unit.left_out for unit in units)
            asyncio.get_running_loop().call_later(AFTER_TAKEOVER if is_whole else 0, self._update_all_soon)

    def _update_all_soon(self) -> None:
        self._outdated.update(self._mapping.devices)
        self._wake.set()

    async def _follow(self) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(RETRY if self._record_error else until_next(FILE_CHECK_PERIOD)):
                    await self._wake.wait()
            async with self._updating:
                self._wake.clear()
                self._pair_lock.set_active(self._assigning)
                outdated, self._outdated = self._outdated, set()
                file_changed = await asyncio.to_thread(self._file.has_changed)
                if self._record_error or file_changed or self._must_compare():
                    outdated = set(self._mapping.devices)
                # A device that a reload has changed waits for `remap`.
                devices = [n for n in self._mapping.devices if n in outdated and self._matches_mapping(n)]
                try:
                    if devices:
                        await self._update(devices)
                except Exception:
                    log.exception("Modbus addresses were not updated")

    def _must_compare(self) -> bool:
        redundancy = self._bridge.redundancy
        return not self._agreed and redundancy is not None and redundancy.role is not Role.NO_CONTACT

    def _matches_mapping(self, name: str) -> bool:
        device = self._bridge.devices.get(name)
        return device is not None and device.config == self._mapping.devices[name]

    async def _update(self, devices: list[str]) -> None:
        mapping, live = self._mapping, self._bridge.devices
        # A server that a reload starts comes before the devices: their tags arrive with `remap`.
        tags = {name: dict(live[name].tags) for name in devices if self._matches_mapping(name)}
        specs: dict[str, Sequence[TagSpec]] = {
            name: [tag.spec for tag in tags[name].values()] if name in tags else mapping.layouts[name].tags
            for name in devices
        }
        layouts = mapping.layouts | {name: live[name].layout for name in tags}
        undiscovered = {name for name in devices if not layouts[name].offer.complete}
        plan, built = await asyncio.to_thread(self._build, mapping, specs, tags, undiscovered)
        known = self.by_device | built
        self.by_device = {name: known[name]._replace(number=n) for name, n in plan.units.items() if name in known}
        self.by_number = {unit.number: unit for unit in self.by_device.values()}
        if plan.default in self.by_device:
            self.by_number |= dict.fromkeys(DEFAULT_UNITS, self.by_device[plan.default])
        if self._shared:
            self._check_agreement(self._shared)
        self._fresh.intersection_update([None])
        self.replies.clear()
        self._log_findings(plan.findings)

    def _check_agreement(self, shared: SharedAssignments) -> None:
        self._agreed = not shared.fault and (self._agreed or not shared.is_behind)
        if not self._agreed:
            self.by_number = {}
        if shared.fault:
            self.by_device = {}
        shared.document.report(shared.fault)

    def _build(
        self,
        mapping: LoadedMapping,
        specs: dict[str, Sequence[TagSpec]],
        tags: dict[str, dict[str, Tag]],
        undiscovered: set[str],
    ) -> tuple[Plan, dict[str, Unit]]:
        """Runs in a thread, and touches no value."""
        shared, assigning = self._shared, self._assigning
        allowed = self._allowed if assigning else AllowedChanges.NONE
        try:
            with self._file.amend() as assignments:
                if shared:
                    shared.take_in(assignments)
                plan = make_plan(self._settings, mapping, assignments, allowed, specs, undiscovered)
                if shared:
                    shared.publish(assignments, assigning)
            if shared:
                shared.note_recorded()
            plan.findings += self._file.warnings(assignments)
            record_error = ""
        except (OSError, UserError) as error:
            plan = make_plan(
                self._settings, mapping, self._file.recorded.copy(), AllowedChanges.NONE, specs, undiscovered
            )
            record_error = str(error)
            if isinstance(error, OSError):
                record_error = f"cannot write {self._file.path}: {error.strerror}."
            elif shared and not (assigning or shared.fault) and isinstance(error, NotShared):
                record_error = ""  # the role says that etcd is away, and a change of it brings another try
        self._note_record_error(record_error)
        return plan, {
            name: self._unit(name, mapping.devices[name].driver_name, placement, tags.get(name, {}))
            for name, placement in plan.placements.items()
        }

    def _note_record_error(self, record_error: str) -> None:
        if record_error != self._record_error:
            if self._shared and self._shared.fault:
                log.error(self._shared.fault)
            elif record_error:
                log.error("new tags get no Modbus address until it can be recorded", reason=record_error)
            else:
                log.info("Modbus addresses are recorded again")
        self._record_error = record_error

    def _unit(self, device: str, driver: str, placement: Placement, tags: dict[str, Tag]) -> Unit:
        registers, coils = (Image(table, placement, tags, self._fresh, self._report_unfit) for table in Table)
        return Unit(device, driver, 0, registers, coils, placement.left_out, len(placement.retired))

    def _log_findings(self, findings: list[Finding]) -> None:
        """Log each finding once, unless it was logged when the mapping was loaded."""
        loaded = {warning.message for warning in self._mapping.warnings}
        for finding in findings:
            if finding not in self._logged_findings and finding.message not in loaded:
                self._logged_findings.add(finding)
                log.warning(finding.message, key=".".join(finding.path))

    def _report_unfit(self, tag: Tag, reason: str) -> None:
        self._counts["values_unfit"] += 1
        if tag.name not in self._logged_unfit:
            self._logged_unfit.add(tag.name)
            log.warning(
                "Modbus treats a tag as Bad while its value does not fit its registers", tag=tag.name, reason=reason
            )
