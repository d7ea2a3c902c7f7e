"""What the core shares with the other bridges: disabled devices, discoveries and the states of alarms."""

import asyncio
import zlib
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

from bridge.alarms.engine import AlarmEngine
from bridge.alarms.model import AlarmState
from bridge.alarms.records import to_record
from bridge.mapping.layout import lay_out
from bridge.runtime.device import Device
from bridge.runtime.device_set import DeviceSet
from bridge.runtime.disabled import DisabledRecord
from bridge.signals import Signal

DISABLED = "disabled"
ALARM_GROUPS = 64
"""Alarms are shared in groups, so that one change does not write them all again."""
_ALARMS_AT_ONCE = 200


class Topic(ABC):
    """A topic is one kind of shared document. Only the active bridge writes it, unless it is `for_all`."""

    prefix: str
    """Of the names of its documents."""
    for_all = False

    def __init__(self) -> None:
        self.changed: Signal[[str]] = Signal()
        """This bridge has news for the document of that name."""

    @abstractmethod
    def names(self) -> Iterable[str]:
        """Of all the documents that this bridge has."""

    @abstractmethod
    def export(self, name: str) -> Any:
        """None if the bridge has nothing to say. The result must not change afterwards."""

    @abstractmethod
    async def take(self, name: str, document: Any) -> None:
        """Take in another bridge's document. Any exception but `UserError` means that it is damaged."""

    def is_obsolete(self, name: str) -> bool:
        return False


class DisabledDevices(Topic):
    """Every bridge merges its record with the shared one, so a disabling is lost only when all have lost it."""

    prefix = DISABLED
    for_all = True

    def __init__(self, record: DisabledRecord, merge: Callable[[Any], Awaitable[None]]) -> None:
        super().__init__()
        self._record = record
        self._merge = merge

    def names(self) -> Iterable[str]:
        return [DISABLED]

    def export(self, name: str) -> Any:
        record = self._record
        return record.as_document(record.entries) if record.entries or record.lifted else None

    async def take(self, name: str, document: Any) -> None:
        await self._merge(document)


class Discoveries(Topic):
    """What each driver has learned and noted. The active bridge's word holds, as only it hears the device."""

    prefix = "discovered/"

    def __init__(self, device_set: DeviceSet, changing: asyncio.Lock) -> None:
        super().__init__()
        self._devices = device_set.devices
        self._changing = changing
        device_set.discovered.connect(lambda device: self.changed.emit(self.prefix + device.name))

    def names(self) -> Iterable[str]:
        return [self.prefix + name for name in self._devices]

    def export(self, name: str) -> Any:
        device = self._device(name)
        return {"driver": device.config.driver_name, "known": device.known} if device and device.known else None

    async def take(self, name: str, document: Any) -> None:
        async with self._changing:
            device, known = self._device(name), dict(document["known"])
            if device and device.config.driver_name == document["driver"] and known != device.known:
                layout = await asyncio.to_thread(lay_out, device.config, known)
                if device.standby:
                    device.take_known(known, layout)

    def is_obsolete(self, name: str) -> bool:
        return self._device(name) is None

    def _device(self, name: str) -> Device | None:
        return self._devices.get(name.removeprefix(self.prefix))


class AlarmStates(Topic):
    """The state of each alarm that has ever changed, with its acknowledgement and shelving."""

    prefix = "alarms/"

    def __init__(self, alarms: AlarmEngine) -> None:
        super().__init__()
        self._alarms = alarms
        self._groups: defaultdict[str, dict[str, Any]] = defaultdict(dict)
        alarms.changed.connect(self._on_change)

    def names(self) -> Iterable[str]:
        if not self._groups:
            for record in self._alarms.export():
                self._groups[self._group_of(record["name"])][record["name"]] = record
        return list(self._groups)

    def export(self, name: str) -> Any:
        return [record for _, record in sorted(self._groups.get(name, {}).items())] or None

    async def take(self, name: str, document: Any) -> None:
        for start in range(0, len(document), _ALARMS_AT_ONCE):
            self._alarms.merge(document[start : start + _ALARMS_AT_ONCE])
            await asyncio.sleep(0)

    def _on_change(self, states: Iterable[AlarmState]) -> None:
        if not self._groups:
            self.names()
        for state in states:
            group = self._group_of(state.name)
            before = self._groups[group].get(state.name)
            if before is None or before["changed_at"] != state.changed_at:  # more than its source's quality
                self._groups[group][state.name] = to_record(state)
            self.changed.emit(group)

    def _group_of(self, alarm: str) -> str:
        return f"{self.prefix}{zlib.crc32(alarm.encode()) % ALARM_GROUPS:02}"
