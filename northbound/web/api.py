"""What the page asks for, as JSON. Nothing here changes a tag."""

import heapq
import socket
import time
from collections.abc import Iterator, Sequence
from typing import Any

from aiohttp import web

from bridge.alarm_view import Phase, describe
from bridge.device_view import DeviceView
from bridge.events import RECENT, Event, EventKind
from bridge.points import Action
from bridge.role_report import describe_role
from bridge.server import BridgeView, Reporter
from bridge.tags import COUNTERS, Tag
from bridge.trust import ClientTrust
from bridge.users import Role, User
from bridge.values import DataType, show
from northbound.web import trends
from northbound.web.changes import ALARM_CHANGES
from northbound.web.definitions import Definitions
from northbound.web.metrics import VERSION
from northbound.web.quality_counts import count_qualities, grade
from northbound.web.traces import Traces
from northbound.web.tree import TagTree, fold

Json = dict[str, Any]

MAX_ROWS = 200
MAX_QUERY = 200
MAX_WORDS = 8
MAX_CLIENTS = 1000
MAX_SHOWN = 256
"""Characters of one value."""
CHANGES = (EventKind.WRITE, EventKind.ACTION, EventKind.STREAM)


def _whole(request: web.Request, name: str, default: int, most: int) -> int:
    text = request.query.get(name, str(default))
    if not (text.isdecimal() and len(text) < 12 and int(text) <= most):
        raise web.HTTPBadRequest(text=f"`{name}` must be a whole number from 0 to {most}.")
    return int(text)


def _fold_words(request: web.Request) -> list[str]:
    return fold(request.query.get("search", "")[:MAX_QUERY]).split()


def _has_all(text: str, words: Sequence[str]) -> bool:
    return all(word in fold(text) for word in words)


class Api:
    """The API answers the page's requests with JSON."""

    def __init__(self, bridge: BridgeView, definitions: Definitions | None) -> None:
        """`definitions` is None unless the page may change things. A `user` is the one who is signed in to do so."""
        self._definitions = definitions
        self._bridge = bridge
        self.tree = TagTree(bridge.tags, self._searchable)
        self.traces = Traces()

    async def overview(self, _request: web.Request, user: User | None) -> Json:
        bridge = self._bridge
        reloads = bridge.events.recent[EventKind.RELOAD]
        return {
            "now": time.time(),
            "started": bridge.started_at,
            "version": VERSION,
            "host": socket.gethostname(),
            "mapping": bridge.mapping.path.name,
            "mapping_path": str(bridge.mapping.path.absolute()),
            "mapping_sha256": bridge.mapping.sha256,
            "file_differs": bridge.file_differs,
            "simulated": bridge.simulated,
            "redundancy": describe_role(bridge.redundancy),
            "refused_reload": reloads[-1].message if reloads and not reloads[-1].ok else None,
            "servers": list(bridge.servers),
            "faults": [
                f"{section}: {server.status()}"
                for section, server in bridge.servers.items()
                if isinstance(server, Reporter) and not server.healthy
            ]
            + [f"A server is missing. {reason}" for reason in bridge.missing_servers.values()],
            "write": self._definitions is not None,
            "rights": user.rights if user else "",
            "alarms": self._count_alarms(),
            "devices": [_health(device, user) for device in bridge.devices.values()],
        }

    async def tags(self, request: web.Request, user: User | None) -> Json:
        """A window on the tree, or with `search` or `faulty` on a flat list."""
        query, faulty = request.query.get("search", "").strip(), "faulty" in request.query
        if len(query) > MAX_QUERY or len(query.split()) > MAX_WORDS:
            raise web.HTTPBadRequest(text=f"A search has at most {MAX_WORDS} words and {MAX_QUERY} characters.")
        offset, limit = _whole(request, "offset", 0, 10**9), _whole(request, "limit", 50, MAX_ROWS)
        devices, flat = list(self._bridge.devices), bool(query or faulty)
        brief = "brief" in request.query and not flat
        found: Sequence[Tag | str]
        if flat:
            found = await self.tree.search(devices, query, faulty=faulty)
        elif brief:
            found = await self.tree.brief(devices)
        else:
            found = await self.tree.unfold(devices, set(request.query.getall("open", [])))
        offset = max(min(offset, len(found) - limit), 0)
        names = [item.name if isinstance(item, Tag) else item for item in found[offset : offset + limit]]
        rows = []
        for name in names:
            folds = name in devices if brief else not flat
            rows.append(self._reading(name, user) | {"children": len(self.tree.children(name)) if folds else 0})
        return {"total": len(found), "offset": offset, "flat": flat, "brief": brief, "rows": rows}

    async def values(self, request: web.Request, user: User | None) -> Json:
        names = request.query.getall("tag", [])
        if len(names) > MAX_ROWS:
            raise web.HTTPBadRequest(text=f"Ask for at most {MAX_ROWS} tags at a time.")
        return {"now": time.time(), "rows": [self._reading(name, user) for name in names]}

    async def history(self, request: web.Request, _user: User | None) -> Json:
        return await trends.history(self._bridge, request)

    async def alarms(self, request: web.Request, user: User | None) -> Json:
        """The alarms that are not normal, the most urgent first."""
        alarms, words = self._bridge.alarms, _fold_words(request)
        found = [state for state in alarms.listed() if _has_all(f"{state.name} {state.message} {state.phase}", words)]
        rows = []
        for state in found[:MAX_ROWS]:
            spec = alarms.by_name[state.name].spec
            may = [change for change in ALARM_CHANGES if user and spec.allows(user, change)]
            tag = self._bridge.tags.by_name.get(state.source)
            rows.append(describe(state) | {"may": may, "unit": tag.spec.unit if tag else ""})
        return {"total": len(found), "rows": rows}

    async def actions(self, request: web.Request, user: User | None) -> Json:
        """The actions that the mapping allows."""
        words = _fold_words(request)
        found = [
            (device, spec.action)
            for device in self._bridge.devices.values()
            for address, spec in device.layout.actions.items()
            if spec.allowed and _has_all(f"{device.name}.{address} {spec.action.description}", words)
        ]
        return {"total": len(found), "rows": [self._action(*each, user) for each in found[:MAX_ROWS]]}

    async def clients(self, _request: web.Request, user: User | None) -> Json:
        servers = []
        for section, server in list(self._bridge.servers.items()):
            refused = []
            if self._definitions and isinstance(server, ClientTrust):
                refused = [certificate._asdict() for certificate in await server.refused_certificates()]
            clients = sorted(server.clients(), key=lambda client: client.since)
            listed = [client._asdict() for client in clients[:MAX_CLIENTS]]
            servers.append(
                {"name": section, "urls": list(server.urls()), "count": len(clients), "clients": listed}
                | {"refused": refused}
                | {"status": server.status() if isinstance(server, Reporter) else ""}
                | {"healthy": server.healthy if isinstance(server, Reporter) else True}
            )
        return {"now": time.time(), "servers": servers, "may_trust": user is not None and user.role is Role.ENGINEER}

    async def writes(self, _request: web.Request, _user: User | None) -> Json:
        return self._recent(CHANGES)

    async def events(self, _request: web.Request, _user: User | None) -> Json:
        return self._recent(tuple(kind for kind in EventKind if kind not in CHANGES))

    async def trace(self, request: web.Request, _user: User | None) -> Json:
        name = request.query.get("device", "")
        if name not in self._bridge.devices:
            raise web.HTTPNotFound(text=f"There is no device {name:.64}.")
        return self.traces.read(self._bridge.devices[name], request.query.get("cursor", ""))

    def _recent(self, kinds: tuple[EventKind, ...]) -> Json:
        events = (event for kind in kinds for event in reversed(self._bridge.events.recent[kind]))
        reloads = self._bridge.events.recent[EventKind.RELOAD]
        reloaded = max((event.time for event in reloads if event.ok), default=0.0)
        latest = heapq.nlargest(RECENT, events, key=lambda event: event.time)
        return {"events": [self._event(event, name_states=event.time > reloaded) for event in latest]}

    def _event(self, event: Event, *, name_states: bool) -> Json:
        """A value from before the latest reload stays a number, as its name may have been another."""
        row = {
            key: getattr(event, key) for key in ("kind", "subject", "ok", "message", "who", "value", "result", "time")
        }
        row["old_value"] = show(*event.old_value)[:MAX_SHOWN] if event.old_value else ""
        tag = self._bridge.tags.by_name.get(event.subject)
        if name_states and event.kind is EventKind.WRITE and tag and tag.spec.texts:
            states = _states(tag)
            for key in ("value", "old_value"):
                if row[key] in states:
                    row[key] = f"{states[row[key]]} ({row[key]})"
        return row

    def _count_alarms(self) -> Json:
        states = [alarm.state for alarm in self._bridge.alarms.by_name.values() if alarm.state.retained]
        shelved = sum(state.phase is Phase.SHELVED for state in states)
        unacknowledged = sum(state.unacknowledged for state in states)
        return {"standing": len(states) - shelved, "unacknowledged": unacknowledged, "shelved": shelved}

    def _action(self, device: DeviceView, action: Action, user: User | None) -> Json:
        name = f"{device.name}.{action.address}"
        return {
            "name": name,
            "description": action.description,
            "inputs": [
                {"name": each.name, "type": each.type, "description": each.description, "limits": _span(each.limits)}
                for each in action.inputs
            ],
            "outputs": [each.name for each in action.outputs],
            "may_call": user is not None and user.may_call(name),
            "definition": self._definitions.of_action(device, action) if self._definitions else "",
        }

    def _writing(self, tag: Tag, user: User | None) -> Json:
        """What the page needs to offer a write."""
        device = self._bridge.devices.get(tag.device) if self._definitions and tag.spec.writable else None
        if not (self._definitions and device):
            return {}
        spec = tag.spec
        return {
            "may_write": user is not None and user.may_write(tag),
            "definition": self._definitions.of_tag(device, tag),
            "limits": _span(spec.limits if spec.scale else spec.limits or spec.point.limits or spec.point.range),
        }

    def _reading(self, name: str, user: User | None) -> Json:
        """A folder, or a tag that has gone, has only its name. A Bad tag has no value."""
        if (tag := self._bridge.tags.by_name.get(name)) is None:
            return {"name": name}
        spec, value = tag.spec, None if tag.quality.is_bad else tag.value
        return {
            "name": name,
            "value": None if value is None else show(spec.type, value)[:MAX_SHOWN],
            "number": trends.number(value),
            "text": spec.texts.get(value) if spec.texts and isinstance(value, int) else None,
            "unit": spec.unit,
            "type": spec.type,
            "quality": tag.quality.label,
            "grade": grade(tag.quality),
            "age": max(time.time() - tag.source_time, 0) if tag.source_time else None,
            "writable": spec.writable,
            "address": spec.address,
            "description": spec.description,
            "servers": self._addresses(tag),
            "states": list(_states(tag).items()),
            **self._writing(tag, user),
        }

    def _addresses(self, tag: Tag) -> dict[str, dict[str, str]]:
        return {name: columns for name, server in self._bridge.servers.items() if (columns := server.describe(tag))}

    def _searchable(self, tag: Tag) -> Iterator[str]:
        for columns in self._addresses(tag).values():
            # Short cells, such as a unit ID, would match by accident.
            yield from (cell for cell in columns.values() if len(cell) > 4)
            if reference := columns.get("modbus_reference"):
                yield f"{columns['modbus_unit']}:{columns['modbus_address']}"
                yield f"({reference})"  # as the page shows it
                if reference[1] == "0":
                    yield reference[0] + reference[2:]  # the older form, with five digits


def _states(tag: Tag) -> dict[str, str]:
    """The names of a tag's values, by each value as `show` gives it."""
    kind = tag.spec.type
    as_type = bool if kind is DataType.BOOL else int
    return {show(kind, as_type(value)): text for value, text in (tag.spec.texts or {}).items()}


def _span(span: tuple[float, float] | None) -> str:
    return f"{span[0]:.12g} to {span[1]:.12g}" if span else ""


def _health(device: DeviceView, user: User | None) -> Json:
    return {
        "name": device.name,
        "driver": device.config.driver_name,
        "description": device.config.description,
        "online": device.online.get(""),
        "disabled": device.disabled or None,
        "derived": bool(device.config.derived),
        "last_error": device.last_error,
        "scan_time": device.scan_time,
        "overrunning": device.overrunning,
        "may_switch": user is not None and user.role_for(device.name) is Role.ENGINEER and not device.config.derived,
        "counts": {name: device.counts[name] for name in COUNTERS},
        "tags": count_qualities(device),
        "stations": {station: device.online.get(station) for station in device.layout.stations},
    }
