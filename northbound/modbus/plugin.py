"""What the Modbus server adds to the mapping and to the commands."""

from typing import Any

from bridge.checks import LoadedMapping, Problems
from bridge.errors import UserError
from bridge.server import BridgeView, Server, ServerPlugin
from bridge.state import State
from northbound.modbus import placement, units
from northbound.modbus.assignments import Assignments
from northbound.modbus.columns import HEADINGS, columns_of, keys_of
from northbound.modbus.pair_lock import allowed_for_command
from northbound.modbus.placement import AllowedChanges
from northbound.modbus.plan import make_plan
from northbound.modbus.record import AssignmentsFile
from northbound.modbus.settings import ModbusSettings, TagKeys, UnitId


class ModbusPlugin(ServerPlugin[ModbusSettings]):
    """The Modbus plugin checks and lists addresses, and builds the server."""

    Settings = ModbusSettings
    device_keys = {units.KEY: UnitId}
    tag_keys = {placement.KEY: TagKeys}
    columns = HEADINGS

    @classmethod
    def check(cls, settings: ModbusSettings, mapping: LoadedMapping, state: State | None, problems: Problems) -> None:
        file = AssignmentsFile(state, settings.addresses, mapping.path) if state else None
        try:
            assignments = file.read() if file else Assignments()
        except UserError as error:
            problems.add(["modbus"], str(error))
            file, assignments = None, Assignments()
        findings = make_plan(settings, mapping, assignments, AllowedChanges.ASSIGN).findings
        if file:
            findings += file.warnings(assignments)
        # A device that has mistakes is missing here, and so may be the default device.
        faulty = any(not problem.warning and problem.key.startswith("devices.") for problem in problems.all)
        for path, message, warning in findings:
            if not (faulty and path[0] == "modbus"):
                problems.add(path, message, warning=warning)

    @classmethod
    def listing(cls, settings: ModbusSettings, mapping: LoadedMapping, state: State) -> dict[str, dict[str, str]]:
        """An address that has been listed is as good as given out, so it is recorded."""
        file = AssignmentsFile(state, settings.addresses, mapping.path)
        allowed = allowed_for_command(mapping, state)
        with file.explaining_errors(), file.amend() as assignments:
            plan = make_plan(settings, mapping, assignments, allowed)
        return {
            f"{device}.{slot.spec.name}": columns_of(unit, slot)
            for device, unit in plan.units.items()
            for slot in plan.placements[device].slots
        }

    @classmethod
    def entry(cls, cells: dict[str, str]) -> tuple[dict[str, Any], dict[str, Any]]:
        return keys_of(cells)

    @classmethod
    def build(cls, settings: ModbusSettings, bridge: BridgeView) -> Server:
        from northbound.modbus.server import ModbusServer

        return ModbusServer(settings, bridge)
