"""What the commands ask about the bridge as a whole."""

import time
from collections.abc import Awaitable, Callable, Sequence
from importlib.metadata import version

from bridge.control.operations import ControlSession
from bridge.control.protocol import Message
from bridge.events import EventKind
from bridge.patterns import matcher
from bridge.points import Argument
from bridge.role import is_active
from bridge.role_report import describe_role
from bridge.runtime.device import Device
from bridge.runtime.reloader import Reloader
from bridge.server import Reporter, Server
from bridge.text import hide_credentials
from bridge.values import Quality

FIRST_TRY = 20.0
"""For this long after a start or reload, commands wait for a device's first try to end."""
FIRST_VALUES = 10.0
"""The same for a tag's first value. Some tags never get one."""
RECONNECTION = 3.0
"""The same for a device that is offline after a reload, which may have restarted it."""


async def readiness(reloader: Reloader, session: ControlSession, names: Sequence[str]) -> Message:
    """What a command for these tags, actions or devices should wait for. The answer comes at once."""
    age = time.monotonic() - reloader.settled_at
    connecting = False
    if names and age < FIRST_TRY and is_active(session.bridge.redundancy):
        chosen = matcher(name.partition(".")[0] for name in names)
        devices = [device for device in session.bridge.devices.values() if chosen(device.name)]
        connecting = any(_is_connecting(device, names, age, reloader.has_reloaded) for device in devices)
    return {"reloading": reloader.is_due(), "connecting": connecting}


def _is_connecting(device: Device, names: Sequence[str], age: float, reloaded: bool) -> bool:
    if device.disabled:
        return False
    if "" not in device.online:
        return True
    if not device.online[""]:
        return reloaded and age < RECONNECTION
    if age >= FIRST_VALUES:
        return False
    chosen = matcher(names)
    if any(tag.quality is Quality.WAITING and chosen(tag.name) for tag in device.tags.values()):
        return True
    untried = tuple(f"{device.name}.{name}.".lower() for name in device.layout.stations if name not in device.online)
    return any(name.lower().startswith(untried) for name in names)


async def status(session: ControlSession) -> Message:
    bridge = session.bridge
    bridge.store.expire_stale()
    alarms = bridge.alarms.listed()
    reloads = bridge.events.recent[EventKind.RELOAD]
    servers = [_describe_server(name, server) for name, server in bridge.servers.items()]
    servers += [
        {"name": name, "urls": [], "fault": fault, "trouble": ""} for name, fault in bridge.missing_servers.items()
    ]
    return {
        "version": version("fieldbridge"),
        "started_at": bridge.started_at,
        "simulated": bridge.simulated,
        "stuck": bridge.stuck,
        "redundancy": describe_role(bridge.redundancy),
        "mapping": {
            "path": str(bridge.mapping.path.absolute()),
            "sha256": bridge.mapping.sha256,
            "file_differs": bridge.file_differs,
            "refused": reloads[-1].message if bridge.file_differs and reloads and not reloads[-1].ok else "",
        },
        "devices": [_describe_device(device) for device in bridge.devices.values()],
        "servers": servers,
        "alarms": {
            "listed": len(alarms),
            "active": sum(alarm.active for alarm in alarms),
            "unacknowledged": sum(alarm.unacknowledged for alarm in alarms),
        },
    }


def _describe_server(name: str, server: Server) -> Message:
    """`fault` says why a server is missing, and `trouble` why one that runs cannot do its work."""
    trouble = server.status() if isinstance(server, Reporter) and not server.healthy else ""
    return {"name": name, "urls": server.urls(), "fault": "", "trouble": hide_credentials(trouble)}


def _describe_device(device: Device) -> Message:
    return {
        "name": device.name,
        "driver": device.config.driver_name,
        "online": device.online.get(""),
        "disabled": bool(device.disabled),
        "offline_stations": [name for name in device.layout.stations if device.online.get(name) is False],
        "tags": len(device.tags),
        "bad_tags": sum(tag.quality.is_bad for tag in device.tags.values()),
        "scan_time": device.scan_time,
        "overrunning": device.overrunning,
        "counts": dict(device.counts),
        "last_error": hide_credentials(device.last_error),
    }


async def actions(session: ControlSession, names: Sequence[str]) -> Message:
    devices = [session.device(name) for name in names] or session.bridge.devices.values()
    return {
        "actions": [
            {
                "name": f"{device.name}.{name}",
                "inputs": _describe_arguments(spec.action.inputs),
                "outputs": _describe_arguments(spec.action.outputs),
                "allowed": spec.allowed,
                "description": spec.action.description,
            }
            for device in devices
            for name, spec in device.layout.actions.items()
        ]
    }


def _describe_arguments(arguments: Sequence[Argument]) -> list[Message]:
    return [{"name": each.name, "type": each.type, "description": each.description} for each in arguments]


STATUS_OPERATIONS: dict[str, Callable[..., Awaitable[Message]]] = {
    operation.__name__: operation for operation in (status, actions)
}
