"""Devices that are changed while the bridge runs: replaced, reprogrammed, or set to refuse."""

import contextlib
import itertools

from bridge.simulation.simulator import Fault
from southbound.mesa.simulator.models import MODELS
from southbound.moore.codec import Station
from southbound.moore.profile import LoopKind
from southbound.transports.datagram import UdpSimulator
from tests.faults import fault_names as names
from tests.faults.readings import simulation_for
from tests.faults.record import Reading

_unit_numbers = itertools.count(0x1000, 16)


def prepare(subject, simulator):
    for address, value in subject.presets.items():
        simulator.set(address, value)


async def replace(site, subject, reading):
    """Put another device in this one's place, at the same port. It behaves as `reading` says."""
    old = site.plant.simulators[subject.name]
    new = type(old)(old.settings, old.Options.model_validate(simulation_for(subject, reading)), old.folder)
    if subject.keys["driver"].startswith("mesa"):
        _swap_remotes(new)
    prepare(subject, new)
    new.set(subject.input.address, old.get(subject.input.address))
    if names.REPLACED not in subject.dropped_by and not subject.watchdog:
        new.set(subject.output.address, old.get(subject.output.address))
    new.taken = old.taken
    await old.stop()
    if getattr(old, "server", None):
        new.server.port = old.server.port
    await new.start()
    if isinstance(old, UdpSimulator) and old.port:
        await new.switch(Fault.VANISH, True)
        new.port = old.port
        await new.switch(Fault.VANISH, False)
    site.plant.simulators[subject.name] = site.plant._simulated.simulators[subject.name] = new
    site.record.readings.append(Reading(site.now(), subject.name, reading))
    site.look()


def _swap_remotes(simulator):
    """Each remote has a unit number of its own."""
    unit = next(_unit_numbers)
    if hasattr(simulator, "remotes"):
        for number in simulator.remotes:
            model = MODELS[simulator.options.remotes.get(number, simulator.options.remote)]
            simulator.plug_in(number, model, unit + number)
    else:
        simulator.plug_in(MODELS[simulator.options.remote], unit)


@contextlib.contextmanager
def _remote_swapped(simulator, _subject):
    """In no time, for one that packs its values in the opposite order."""
    simulator.options = simulator.options.model_copy(update={"reverse_order": not simulator.options.reverse_order})
    _swap_remotes(simulator)
    yield


@contextlib.contextmanager
def _remote_fault(simulator, subject):
    fault = subject.output.address.replace("analogout3", "fault.over_current")
    simulator.set(fault, True)
    yield
    simulator.set(fault, False)


@contextlib.contextmanager
def _other_polarity(simulator, _subject):
    """The module restarts in no time, and the same counts now mean other volts."""
    module = simulator.nodes["mac5"].module
    module.unipolar = not module.unipolar
    simulator.reset()
    module.configure()
    yield


@contextlib.contextmanager
def _download(simulator, _subject):
    simulator.memory.structure_valid = False
    yield
    simulator.memory.structure_valid = True


@contextlib.contextmanager
def _ladder_stopped(simulator, _subject):
    simulator.pics["node6"].scanning = False
    yield
    simulator.pics["node6"].scanning = True


@contextlib.contextmanager
def _local_mode(simulator, _subject):
    simulator.set("s23.loop1.console", False)
    yield
    simulator.set("s23.loop1.console", True)


@contextlib.contextmanager
def _loops_moved(simulator, _subject):
    station = simulator.ici.stations[Station(23)]
    firsts = station.directory[LoopKind.CONTROL]
    station.reconfigure(LoopKind.CONTROL, firsts[::-1])
    yield
    station.reconfigure(LoopKind.CONTROL, firsts)


@contextlib.contextmanager
def _address_removed(simulator, subject):
    simulator._missing.append(simulator._place(subject.output.address).extent)
    yield
    simulator._missing.pop()


@contextlib.contextmanager
def _fibre_cut(simulator, _subject):
    simulator.switch_station("loop", False)
    yield
    simulator.switch_station("loop", True)


_MESA = {names.REMOTE_SWAPPED: _remote_swapped, names.REMOTE_FAULT: _remote_fault}
CHANGES = {
    "comm900": {names.DOWNLOAD: _download},
    "comm900-arcnet": {names.LADDER_STOPPED: _ladder_stopped},
    "moore-ici": {names.LOCAL_MODE: _local_mode, names.LOOPS_MOVED: _loops_moved},
    "mesa-lbp": _MESA,
    "mesa-hostmot2": _MESA,
    "group3-loop": {names.FIBRE_CUT: _fibre_cut},
    "group3-dna": {names.OTHER_POLARITY: _other_polarity},
    "modbus": {names.ADDRESS_REMOVED: _address_removed},
}
"""By driver and fault. Each is a context in which the change lasts."""
