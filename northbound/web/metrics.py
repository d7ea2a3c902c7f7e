"""The bridge's numbers in Prometheus's terms. No series is made for a tag, so their count stays small."""

import re
from collections import Counter
from collections.abc import Iterator
from importlib.metadata import version

from prometheus_client import CollectorRegistry, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from bridge.alarm_view import Phase
from bridge.events import Event, EventKind
from bridge.role import Redundancy, Role
from bridge.role_report import count_standbys
from bridge.server import BridgeView
from bridge.tags import COUNTERS, STATUS_POINTS
from bridge.text import encodable
from northbound.web.quality_counts import count_qualities

VERSION = version("fieldbridge")
_MEANINGS = {point.address: point.description for point in STATUS_POINTS}


class _Families(dict[str, GaugeMetricFamily | CounterMetricFamily]):
    def add(self, name: str, meaning: str, value: float, **labels: str) -> None:
        name = "fieldbridge_" + re.sub(r"[^a-zA-Z0-9_]", "_", name)
        if name not in self:
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            self[name] = kind(name, meaning, labels=list(labels))
        self[name].add_metric(list(labels.values()), value)


class BridgeMetrics(Collector):
    """The collector that gives the bridge's numbers to Prometheus."""

    def __init__(self, bridge: BridgeView) -> None:
        self._bridge = bridge
        # From zero, so that the first failure shows as an increase.
        self._events = {(kind, ok): 0 for kind in EventKind for ok in (True, False)}
        del self._events[EventKind.ONLINE, False], self._events[EventKind.OFFLINE, True]
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)

    def count(self, event: Event) -> None:
        self._events[event.kind, event.ok] = self._events.get((event.kind, event.ok), 0) + 1

    def collect(self) -> Iterator[Metric]:
        bridge, families = self._bridge, _Families()
        families.add("build_info", "The installed version", 1, version=VERSION)
        ready = bridge.ready and not bridge.missing_servers
        families.add("ready", "All servers listen and all devices are with their workers", ready)
        path, sha256 = str(bridge.mapping.path.absolute()), bridge.mapping.sha256
        families.add("mapping_info", "The mapping in force", 1, path=encodable(path), sha256=sha256)
        families.add("mapping_file_differs", "The file no longer holds the mapping in force", bridge.file_differs)
        families.add("simulated", "The values come from simulators", bridge.simulated)
        for section in bridge.mapping.sections:
            families.add("server_up", "The server runs", section in bridge.servers, server=section)
        reloads = bridge.events.recent[EventKind.RELOAD]
        families.add("last_reload_ok", "The latest reload, if any, was taken", not reloads or reloads[-1].ok)
        for name, value in bridge.counters().items():
            families.add(name, _words(name), value)
        for (kind, ok), count in self._events.items():
            result = "ok" if ok else "failed"
            families.add("events_total", "Writes, logins, reloads and the like", count, kind=kind, result=result)
        if bridge.redundancy:
            _add_redundancy(families, bridge.redundancy)
        self._devices(families)
        self._alarms(families)
        for section, server in bridge.servers.items():
            families.add("server_clients", "Connected clients", len(server.clients()), server=section)
            for name, value in server.counters().items():
                families.add(f"{section}_{name}", f"{section}: {_words(name)}", value)
        yield from families.values()

    def _devices(self, families: _Families) -> None:
        for name, device in self._bridge.devices.items():
            config = device.config
            families.add(
                "device_info", "Driver and worker", 1, device=name, driver=config.driver_name, worker=config.worker
            )
            families.add("device_enabled", "The device is in service", not device.disabled, device=name)
            families.add("device_online", _MEANINGS["online"], device.online.get("", False), device=name)
            families.add("device_scan_seconds", _MEANINGS["scan_time"], device.scan_time, device=name)
            families.add("device_scan_period_seconds", "The mapping's `scan`", config.settings.scan, device=name)
            for counter in dict.fromkeys([*COUNTERS, *device.counts]):
                meaning = _MEANINGS.get(counter) or _words(counter)
                families.add(f"device_{counter}_total", meaning, device.counts[counter], device=name)
            for quality, count in count_qualities(device).items():
                families.add("device_tags", "Tags by quality", count, device=name, quality=quality)
            for station in device.layout.stations:
                online = device.online.get(station, False)
                families.add("station_online", "The station answers", online, device=name, station=station)

    def _alarms(self, families: _Families) -> None:
        for device, alarms in self._bridge.alarms.by_device.items():
            states = [alarm.state for alarm in alarms.values()]
            phases = Counter(state.phase for state in states)
            for phase in Phase:
                families.add("alarms", "Alarms by state", phases[phase], device=device, state=phase)
            severities = [state.severity for state in states if state.active and state.phase is not Phase.SHELVED]
            unacknowledged = phases[Phase.UNACKNOWLEDGED] + phases[Phase.RETURNED]
            highest = max(severities, default=0)
            families.add("alarms_active", "Alarms that are active and not shelved", len(severities), device=device)
            families.add("alarms_unacknowledged", "Alarms that await acknowledgement", unacknowledged, device=device)
            families.add("alarms_highest_severity", "Of the active alarms; 0 without any", highest, device=device)


def _add_redundancy(families: _Families, redundancy: Redundancy) -> None:
    group, role = redundancy.group, redundancy.role
    differs = any(partner.differences for partner in redundancy.partners if partner.role is not Role.ABSENT)
    families.add("redundancy_info", "This bridge's name", 1, group=group, bridge=redundancy.name)
    families.add("redundancy_active", "This bridge is the active one", role is Role.ACTIVE, group=group)
    for each in Role:
        if each not in (Role.ABSENT, Role.UNKNOWN):
            families.add("redundancy_role", "1 for this bridge's role", each is role, group=group, role=each)
    families.add("redundancy_standbys", "Partners that can take over", count_standbys(redundancy), group=group)
    families.add("redundancy_mapping_differs", "A partner has another mapping", differs, group=group)
    for name, value in redundancy.counters().items():
        families.add(f"redundancy_{name}", f"redundancy: {_words(name)}", value, group=group)


def _words(name: str) -> str:
    return name.removesuffix("_total").replace("_", " ")
