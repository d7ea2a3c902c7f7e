"""The units and addresses of a whole mapping. `check`, `tags` and the server all work them out here."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from bridge.mapping.model import Mapping
from bridge.tags import TagSpec
from northbound.modbus.ledger import Ledger
from northbound.modbus.placement import Finding, Placement, Placer, Powers
from northbound.modbus.settings import ModbusSettings
from northbound.modbus.units import assign_units, default_device


@dataclass
class Plan:
    units: dict[str, int] = field(default_factory=dict)
    default: str | None = None
    placements: dict[str, Placement] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)


def make_plan(
    settings: ModbusSettings,
    mapping: Mapping,
    ledger: Ledger,
    powers: Powers,
    specs: dict[str, Sequence[TagSpec]] | None = None,
) -> Plan:
    """Place the tags of the devices in `specs`, by default all as they were loaded, and add to `ledger`."""
    plan = Plan()
    plan.units = assign_units(mapping, ledger, powers, plan.findings)
    plan.default = default_device(settings, mapping, ledger, powers, plan.findings)
    if specs is None:
        specs = {device: layout.tags for device, layout in mapping.layouts.items()}
    for device, tags in specs.items():
        placer = Placer(device, settings, mapping, ledger.grants.setdefault(device.lower(), []), plan.findings)
        plan.placements[device] = placer.place(tags, powers)
    return plan
