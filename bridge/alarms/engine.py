"""The alarm engine: it feeds tags, losses, time and requests to the table of states, and passes on what comes out."""

import asyncio
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from bridge.alarm_view import Alarms
from bridge.alarms import table
from bridge.alarms.detector import Detector
from bridge.alarms.losses import UNKNOWN, Reading
from bridge.alarms.model import (
    MAX_COMMENT,
    AlarmKind,
    AlarmRequest,
    AlarmResult,
    AlarmSpec,
    AlarmState,
    Change,
    JournalEntry,
    JournalQuery,
    Phase,
)
from bridge.alarms.records import from_record, to_record
from bridge.alarms.specs import loss_name
from bridge.alarms.storage import AlarmStorage
from bridge.alarms.tags import AlarmTags, find_tags, show_states
from bridge.events import Event, EventKind, Events
from bridge.runtime.store import TagStore
from bridge.signals import Signal
from bridge.tags import Tag
from bridge.text import encodable
from bridge.values import BAD, Quality, show

_SHOWN = 200
_REQUESTS_AT_ONCE = 100


class _Alarm:
    __slots__ = ("detector", "reading", "spec", "state", "tag", "tags")

    def __init__(self, spec: AlarmSpec, state: AlarmState) -> None:
        self.spec = spec
        self.state = state
        self.detector = Detector(spec, state.level)
        self.tag: Tag | None = None
        self.tags: AlarmTags | None = None
        """Those that show the alarm."""
        self.reading = UNKNOWN
        """What an alarm without a tag goes by."""


class AlarmEngine(Alarms):
    """The alarm engine holds every alarm of the bridge."""

    def __init__(self, store: TagStore, events: Events, storage: AlarmStorage) -> None:
        self.changed = Signal()
        self.redefined = Signal()
        self.is_active: Callable[[], bool] = lambda: True
        """Of a redundant pair, only the active bridge takes requests. It tells the other."""
        self._store = store
        self._audit = events
        self._storage = storage
        self._alarms: dict[str, _Alarm] = {}
        self._devices: dict[str, dict[str, _Alarm]] = {}
        self._watched: dict[str, dict[Tag, _Alarm]] = {}
        """By device. One without alarms on tags is not in here."""
        self._saved: dict[str, AlarmState] = {}
        """The states of alarms that are not defined now, such as those of a station that is yet to be discovered."""
        self._delayed: dict[_Alarm, float] = {}
        """When each delay ends, by the monotonic clock."""
        self._shelved: set[_Alarm] = set()
        self._events: list[AlarmState] = []
        self._touched: dict[_Alarm, None] = {}
        """Like `_events`, these wait for `_publish`."""
        self._announcing = False
        self._event_count = 0
        store.changed.connect(self._on_change)

    async def start(self) -> None:
        """Comes before the first `define`."""
        self._saved = {state.name: state for state in await self._storage.load()}

    async def stop(self) -> None:
        await self._storage.close()

    # For the core:

    def define(self, device: str, specs: Iterable[AlarmSpec]) -> None:
        """Set a device's alarms, after its tags are in the store. An alarm that stays keeps its state."""
        now, before = time.time(), self._devices.pop(device, {})
        wanted = {spec.name: spec for spec in specs}
        differs = wanted != {name: alarm.spec for name, alarm in before.items()}
        for name, alarm in before.items():
            if name not in wanted or wanted[name].kind is not alarm.spec.kind:
                self._remove(alarm, now)
        alarms = {name: self._keep_or_add(spec, now) for name, spec in wanted.items()}
        self._watched.pop(device, None)
        if alarms:
            self._devices[device] = alarms
        if watched := {alarm.tag: alarm for alarm in alarms.values() if alarm.tag}:
            self._watched[device] = watched
        self._evaluate(alarms.values(), now)
        self._touched |= dict.fromkeys(alarms.values())
        if differs:
            self.redefined.emit(device)
        self._publish()

    def see_losses(self, device: str, readings: Mapping[str, Reading]) -> None:
        alarms = []
        for station, reading in readings.items():
            if alarm := self._alarms.get(loss_name(device, station)):
                alarm.reading = reading
                alarms.append(alarm)
        self._evaluate(alarms, time.time())
        self._publish()

    def tick(self) -> None:
        """End the delays and the shelvings whose time has come."""
        now, clock = time.time(), time.monotonic()
        self._evaluate([alarm for alarm, due in self._delayed.items() if due <= clock], now)
        for alarm in [alarm for alarm in self._shelved if alarm.state.shelved_until <= now]:
            self._move(alarm, table.unshelved(alarm.state._replace(who=""), now))
        self._publish()

    def counters(self) -> dict[str, float]:
        return {
            "alarm_events_total": self._event_count,
            "alarm_events_dropped_total": self._storage.dropped,
            "alarm_storage_failing": self._storage.failing,
        }

    # For servers:

    @property
    def by_name(self) -> Mapping[str, _Alarm]:
        self._store.expire_stale()
        return self._alarms

    @property
    def by_device(self) -> Mapping[str, Mapping[str, _Alarm]]:
        self._store.expire_stale()
        return self._devices

    def find(self, name: str) -> _Alarm | None:
        alarms, folded = self.by_name, name.lower()
        spellings = (folded, f"{folded}#alarm", f"{folded}#offline")
        return alarms.get(name) or next((alarm for key, alarm in alarms.items() if key.lower() in spellings), None)

    def listed(self) -> list[AlarmState]:
        states = [alarm.state for alarm in self.by_name.values() if alarm.state.phase is not Phase.NORMAL]
        states.sort(key=lambda state: (not state.unacknowledged, -state.severity, -state.raised_at))
        return states

    async def act(self, name: str, request: AlarmRequest) -> AlarmResult:
        return (await self.act_on_all([(name, request)]))[0]

    async def act_on_all(self, requests: Iterable[tuple[str, AlarmRequest]]) -> list[AlarmResult]:
        results = []
        for name, request in requests:
            results.append(self._act(name, request))
            if len(results) % _REQUESTS_AT_ONCE == 0:
                self._publish()
                await asyncio.sleep(0.001)  # the audit log's thread must keep up
        self._publish()
        if AlarmResult.GOOD in results:
            await self._storage.saved()
        return results

    async def journal(self, query: JournalQuery) -> list[JournalEntry]:
        return await self._storage.journal(query)

    def export(self) -> list[dict[str, Any]]:
        states = [*self._saved.values(), *(alarm.state for alarm in self._alarms.values())]
        return [to_record(state) for state in states if state.changed_at]

    def merge(self, records: Iterable[Mapping[str, Any]]) -> int:
        taken = 0
        for state in [from_record(record) for record in records]:
            alarm = self._alarms.get(state.name)
            if alarm is None:
                if state.name not in self._saved or table.is_newer(state, self._saved[state.name]):
                    self._saved[state.name] = state
                    self._storage.save([state])
                    taken += 1
            elif state.kind is alarm.spec.kind and table.is_newer(state, alarm.state):
                self._move(alarm, state._replace(quality=alarm.state.quality))
                alarm.detector = Detector(alarm.spec, state.level)
                self._evaluate([alarm], time.time())
                taken += 1
        self._publish()
        return taken

    def _keep_or_add(self, spec: AlarmSpec, now: float) -> _Alarm:
        alarm = self._alarms.get(spec.name)
        if alarm is None:
            saved = self._saved.pop(spec.name, None)
            state = saved if saved and saved.kind is spec.kind else table.first_state(spec)
            alarm = self._alarms[spec.name] = _Alarm(spec, state)
            if state.phase is Phase.SHELVED:
                self._shelved.add(alarm)
        elif alarm.spec != spec:
            alarm.spec, alarm.detector = spec, Detector(spec, alarm.state.level)
        if (state := table.redefined(alarm.state, spec, now)) is not alarm.state:
            self._move(alarm, state)
        if spec.kind is not AlarmKind.LOSS:
            alarm.tag = self._store.tags.get(spec.source)
        alarm.tags = find_tags(self._store, spec)
        return alarm

    def _remove(self, alarm: _Alarm, now: float) -> None:
        if alarm.state.changed_at:
            self._move(alarm, table.removed(alarm.state, now))
        del self._alarms[alarm.spec.name]
        self._delayed.pop(alarm, None)
        self._touched.pop(alarm, None)

    def _on_change(self, tags: Sequence[Tag]) -> None:
        if watched := self._watched.get(tags[0].device):
            self._evaluate(filter(None, map(watched.get, tags)), tags[0].server_time)
            self._publish()

    def _evaluate(self, alarms: Iterable[_Alarm], now: float) -> None:
        clock = time.monotonic()
        for alarm in alarms:
            value, quality = _value_and_quality(alarm)
            state, detector = alarm.state, alarm.detector
            level = state.level
            if quality >= BAD or state.phase is Phase.DISABLED:
                detector.interrupt()
            else:
                level = detector.see(value, clock)
            if level is not state.level:
                if quality is not state.quality:
                    state = state._replace(quality=quality)
                self._move(alarm, table.at_level(state, alarm.spec, level, _shown_value(alarm), now))
            elif quality is not state.quality:
                self._move(alarm, table.with_quality(state, quality, now))
            if (due := detector.due) < math.inf:
                self._delayed[alarm] = due
            elif self._delayed:
                self._delayed.pop(alarm, None)

    def _act(self, name: str, request: AlarmRequest) -> AlarmResult:
        alarm, change = self.by_name.get(name), request.change
        request = request._replace(who=encodable(request.who), comment=request.comment and encodable(request.comment))
        if alarm is None:
            result = AlarmResult.UNKNOWN
        elif request.user and not alarm.spec.allows(request.user, change):
            result = AlarmResult.ACCESS_DENIED
        elif not self.is_active():
            result = AlarmResult.STANDBY
        elif (result := table.check(alarm.state, request)) is AlarmResult.GOOD:
            now = time.time()
            self._move(alarm, table.after_request(alarm.state, request, now))
            if change in (Change.DISABLE, Change.ENABLE):
                alarm.detector = Detector(alarm.spec)
                self._evaluate([alarm], now)
        self._audit.publish(_audit_event(name, request, result))
        return result

    def _move(self, alarm: _Alarm, state: AlarmState) -> None:
        if state.event_id != alarm.state.event_id:
            self._events.append(state)
        alarm.state = state
        self._touched[alarm] = None
        if state.phase is Phase.SHELVED:
            self._shelved.add(alarm)
        elif self._shelved:
            self._shelved.discard(alarm)

    def _publish(self) -> None:
        """A listener can cause more events. Those wait until all listeners have had the earlier ones."""
        if self._announcing:
            return
        self._announcing = True
        while events := self._events:
            self._events = []
            self._event_count += len(events)
            self._storage.save(events)
            self.changed.emit(events)
        self._announcing = False
        if touched := self._touched:
            self._touched = {}
            show_states(self._store, ((alarm.tags, alarm.state) for alarm in touched if alarm.tags), time.time())


def _value_and_quality(alarm: _Alarm) -> tuple[Any, Quality]:
    tag = alarm.tag
    if tag is None:
        return alarm.reading.online, alarm.reading.quality
    value, quality = tag.value, tag.quality
    if quality < BAD and isinstance(value, float) and math.isnan(value):
        return value, Quality.OUT_OF_RANGE  # it is below no limit and above none, and must not clear the alarm
    return value, quality


def _shown_value(alarm: _Alarm) -> str:
    tag = alarm.tag
    return encodable((show(tag.spec.type, tag.value) if tag else alarm.reading.reason)[:_SHOWN])


def _audit_event(name: str, request: AlarmRequest, result: AlarmResult) -> Event:
    what = request.change.value
    if request.change is Change.SHELVE:
        what += " once" if request.one_shot else f" for {request.seconds:g} s"
    comment = (request.comment or "")[:MAX_COMMENT]
    return Event(EventKind.ALARM, name[:_SHOWN], result is AlarmResult.GOOD, comment, request.who, what, result.value)
