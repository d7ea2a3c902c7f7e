"""A Read's MaxAge (Part 4): a slowly scanned tag is read from its device first.

Most clients send a MaxAge of 0 with every Read, and must not take a serial line from the scan. So this is the best
effort that the standard allows: a few points at a time, within a share of each device's time.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from bridge.device_view import DeviceView
from bridge.points import Kind
from bridge.server import BridgeView
from bridge.tags import Tag
from bridge.values import BAD, Outcome, Quality
from northbound.opcua import limits
from northbound.opcua.space.tree import scan_period

_WAITING = Quality.WAITING


@dataclass
class _Credit:
    seconds: float = limits.FETCH_BURST
    at: float = field(default_factory=time.monotonic)
    busy: bool = False

    def available(self) -> bool:
        now = time.monotonic()
        self.seconds = min(self.seconds + (now - self.at) * limits.FETCH_SHARE, limits.FETCH_BURST)
        self.at = now
        return self.seconds > 0 and not self.busy

    def spend_on(self, fetch: asyncio.Future[Outcome]) -> None:
        def pay(_: object) -> None:
            self.busy, self.seconds = False, self.seconds - (time.monotonic() - began)

        self.busy, began = True, time.monotonic()
        fetch.add_done_callback(pay)


class MaxAgeReader:
    """The MaxAge reader has slowly scanned tags read from their devices, as far as each has time to spare."""

    def __init__(self, bridge: BridgeView) -> None:
        self._bridge = bridge
        self._credits: dict[str, _Credit] = {}
        self.declined = 0

    def slow_ones(self, tags: Sequence[Tag]) -> list[list[Tag]]:
        """In groups of one device and scan. Leaves out the many that have their device's own scan, and a fast one."""
        devices, process = self._bridge.devices, Kind.PROCESS
        used = filter(None, map(devices.get, {tag.device for tag in tags}))
        slow = {device.name for device in used if device.config.settings.scan > limits.FRESH_ENOUGH}
        groups: defaultdict[object, list[Tag]] = defaultdict(list)
        for tag in [tag for tag in tags if tag.spec.scan or tag.spec.point.kind is not process or tag.device in slow]:
            if not (spec := tag.spec).status:
                groups[tag.device, spec.scan, spec.point.kind is process].append(tag)
        return list(groups.values())

    def fetch(self, groups: Sequence[Sequence[Tag]], max_age: float) -> list[asyncio.Future[Outcome]]:
        """Have the tags read that may be older than `max_age`. The store has their values when the futures are done."""
        devices, oldest = self._bridge.devices, max(max_age, limits.FRESH_ENOUGH)
        wanted: dict[DeviceView, set[str]] = {}
        for tags in groups:
            device = devices.get(tags[0].device)
            if device is None or scan_period(device, tags[0]) <= oldest:
                continue
            for tag in tags:
                if (quality := tag.quality) < BAD or quality is _WAITING:  # a fault is retried at the core's own pace
                    addresses = wanted.setdefault(device, set())
                    addresses.add(tag.spec.point.address)
                    if len(addresses) > limits.MAX_FETCH:
                        break
        fetches = []
        for device, addresses in wanted.items():
            credit = self._credits.setdefault(device.name, _Credit())
            if len(addresses) <= limits.MAX_FETCH and credit.available():
                fetches.append(device.fetch(sorted(addresses)))
                credit.spend_on(fetches[-1])
            else:
                self.declined += 1
        return fetches
