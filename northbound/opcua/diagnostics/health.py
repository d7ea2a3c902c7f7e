"""ServiceLevel (Part 4, 6.6.2.4.2) and State (Part 5, 12.6), from the role and the health of the devices."""

from asyncua import ua

from bridge.device_view import DeviceView
from bridge.role import Role, is_active
from bridge.server import BridgeView

MAINTENANCE = 0
NO_DATA = 1
DEGRADED = range(2, 200)
HEALTHY = 255
STANDBY = 50
ACTIVE_DEGRADED = range(100, 200)
"""Clients take the server with the highest level for the active one, so it outranks a standby even with no device."""


def service_level(bridge: BridgeView) -> int:
    shares = [_share_served(device) for device in _in_service(bridge)]
    if bridge.redundancy is None:
        if state(bridge) != ua.ServerState.Running or not any(shares):
            return NO_DATA
        return _grade(shares, DEGRADED)
    role = bridge.redundancy.role
    if role is Role.MAINTENANCE:
        return MAINTENANCE
    if role is Role.NO_CONTACT or not bridge.ready:
        return NO_DATA
    return _grade(shares or [0.0], ACTIVE_DEGRADED) if role is Role.ACTIVE else STANDBY


def _grade(shares: list[float], degraded: range) -> int:
    if min(shares) == 1:
        return HEALTHY
    return degraded[int(sum(shares) / len(shares) * len(degraded))]


def state(bridge: BridgeView) -> ua.ServerState:
    """Lost or disabled devices leave it Running. Many clients leave in any other state, and would miss the alarm."""
    if not bridge.devices:
        return ua.ServerState.NoConfiguration
    devices = _in_service(bridge)
    tried = any("" in device.online for device in devices)
    if not tried and is_active(bridge.redundancy) and not all(device.layout.offer.complete for device in devices):
        return ua.ServerState.Unknown
    return ua.ServerState.Running if bridge.ready else ua.ServerState.Shutdown


def _in_service(bridge: BridgeView) -> list[DeviceView]:
    """The devices that are meant to answer."""
    return [device for device in bridge.devices.values() if not (device.disabled or device.config.derived)]


def _share_served(device: DeviceView) -> float:
    """Each of these counts alike: that it answers, that each station does, and that all its tags are known."""
    if not device.online.get(""):
        return 0.0
    parts = [True, device.layout.offer.complete, *(device.online.get(name, False) for name in device.layout.stations)]
    return sum(parts) / len(parts)
