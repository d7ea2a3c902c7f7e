"""What every driver must do. A driver's tests subclass `Conformance` and supply the fixture `case`."""

import re
from dataclasses import dataclass
from typing import Any

import pytest

from bridge import plugins
from bridge.cli.discover import render
from bridge.mapping.loader import load
from bridge.points import Kind
from bridge.simulation.simulator import Fault
from bridge.values import DataType, Quality, Verdict
from tests.plant import until


@dataclass
class Case:
    device: dict[str, Any]
    """The device's keys. Keep `scan` and `timeout` short."""
    input: str
    inputs: tuple[Any, Any]
    """Two values that `Simulator.set` can give the point `input`."""
    output: str
    outputs: tuple[Any, Any]
    """Two values, neither its value at rest, that can be written to the point `output`."""
    survey: dict[str, Any] | None = None
    """What the user gives `discover`, beside the keys that the simulator returns."""
    other_station: str | None = None
    """A station that holds neither `input` nor `output`, if the driver has stations."""
    tolerance: float = 0.0

    def about(self, value):
        return pytest.approx(value, abs=self.tolerance) if isinstance(value, float) else value


class Conformance:
    @pytest.fixture
    async def plant(self, make_plant, case):
        return await make_plant({"devices": {"d": {"writable": [case.output], **case.device}}})

    async def test_values_writes_silence_and_recovery(self, plant, case):
        simulator, source, target = plant.simulators["d"], f"d.{case.input}", f"d.{case.output}"
        at_rest = simulator.get(case.output)
        bridge = await plant.embed()
        await plant.shows("d._status.online", True)
        for value in case.inputs:
            simulator.set(case.input, value)
            await plant.shows(source, case.about(value))
        await plant.shows(target)
        assert simulator.get(case.output) == at_rest, "starting moved an output"

        first, second = case.outputs
        outcome = await plant.write(target, first)
        assert outcome.ok, outcome
        assert simulator.get(case.output) == case.about(first), "answered before the device had it"
        await plant.shows(target, case.about(first))
        assert (await plant.write(source, case.inputs[0])).verdict is Verdict.NOT_WRITABLE

        await simulator.switch(Fault.SILENT, True)
        under_way = plant.write(target, second)
        assert (await under_way).verdict in (Verdict.TIMEOUT, Verdict.NO_COMMUNICATION)
        await plant.shows("d._status.online", False)
        polled = [tag for tag in bridge.devices["d"].tags.values() if not tag.spec.status]
        await until(
            lambda: all(tag.quality.is_bad for tag in polled),
            lambda: [t for t in polled if not t.quality.is_bad],
        )
        assert plant.tag(source).quality is Quality.NO_COMMUNICATION
        assert plant.tag("d._status.last_error").value
        assert (await plant.write(target, second)).verdict is Verdict.NO_COMMUNICATION
        stamp = plant.tag(source).source_time

        simulator.set(case.input, case.inputs[0])
        await simulator.switch(Fault.SILENT, False)
        assert (await plant.shows(source, case.about(case.inputs[0]))).source_time > stamp
        await plant.shows(target)
        assert simulator.get(case.output) in (case.about(first), at_rest), "an old write was sent"
        assert not [t for t in simulator.taken if t.address == case.output and t.value == case.about(second)]
        assert (await plant.write(target, second)).ok
        assert simulator.get(case.output) == case.about(second)

    async def test_absent_at_start_then_unplugged_and_reset(self, plant, case):
        simulator, source = plant.simulators["d"], f"d.{case.input}"
        fault = Fault.VANISH if Fault.VANISH in simulator.FAULTS else Fault.SILENT
        await simulator.switch(fault, True)
        device = (await plant.embed()).devices["d"]
        for value in case.inputs:
            await until(lambda: device.online.get("") is False)
            await until(lambda: all(tag.quality.is_bad or tag.spec.status for tag in device.tags.values()))
            await simulator.switch(fault, False)
            simulator.set(case.input, value)
            await plant.shows(source, case.about(value))
            await simulator.switch(fault, True)
        await simulator.switch(fault, False)
        simulator.reset()
        at_rest = simulator.get(case.output)
        simulator.set(case.input, case.inputs[0])
        await plant.shows(source, case.about(case.inputs[0]))
        assert simulator.get(case.output) == at_rest

    async def test_every_point_is_read_and_a_dead_station_spoils_only_itself(self, plant, case):
        simulator = plant.simulators["d"]
        device = (await plant.embed()).devices["d"]
        await plant.shows(f"d.{case.input}")

        def unread():
            process = (tag for tag in device.tags.values() if tag.spec.point.kind is Kind.PROCESS)
            return [tag for tag in process if tag.quality in (Quality.WAITING, Quality.NO_COMMUNICATION)]

        await until(lambda: not unread(), unread)
        points = device.layout.offer.points
        assert len({point.address.lower() for point in points}) == len(points)
        for point in points:
            assert re.fullmatch(r"[\w-]+(\.[\w-]+)*", point.address), point
            assert point.length or point.type not in (DataType.STRING, DataType.BYTES), point
            assert "password" not in point.address.lower()
        if case.other_station is None:
            assert not device.layout.stations
            return
        theirs = [t for t in device.tags.values() if t.spec.point.station == case.other_station and not t.spec.status]
        assert theirs
        simulator.switch_station(case.other_station, False)
        await plant.shows(f"d.{case.other_station}.online", False)
        await until(lambda: all(tag.quality.is_bad for tag in theirs))
        simulator.set(case.input, case.inputs[1])
        await plant.shows(f"d.{case.input}", case.about(case.inputs[1]))
        assert (await plant.write(f"d.{case.output}", case.outputs[0])).ok
        assert plant.tag("d._status.online").value is True
        simulator.switch_station(case.other_station, True)
        await plant.shows(f"d.{case.other_station}.online", True)
        await until(lambda: not unread(), unread)

    async def test_a_survey_gives_a_mapping_that_runs(self, plant, case):
        simulator, driver = plant.simulators["d"], case.device["driver"]
        at_rest = simulator.get(case.output)
        steps = []
        finding = await plugins.load("surveys", driver)(plant.pointers["d"] | (case.survey or {}), steps.append)
        assert steps
        assert simulator.get(case.output) == at_rest
        assert not simulator.taken
        printed = render("d", driver, finding)
        plant.path.write_text(printed)
        assert load(plant.path).warnings == []
        plant.path.write_text("version: 1\n" + printed[printed.index("\ndevices:") :])  # its servers' ports are fixed
        await plant.embed()
        simulator.set(case.input, case.inputs[1])
        await plant.shows(f"d.{case.input}", case.about(case.inputs[1]))
