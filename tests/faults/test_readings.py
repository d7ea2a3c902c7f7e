"""The long form knows every switch of every simulator, and tries each value of each."""

import itertools
import random

import pytest

from bridge import plugins
from southbound.group3.dna.simulator.options import ModuleOptions
from tests.faults.readings import SWITCHES, never_on, readings_of, simulation_for
from tests.faults.record import Reading, Record
from tests.faults.subjects import SUBJECTS

NO_OPEN_QUESTIONS = {
    "comm900-arcnet": {"loss"},
    "moore-ici": {"address", "security", "stations", "broadcast", "link_delay", "start_up", "lag"},
    "mesa-lbp": {"remote", "watchdog"},
    "mesa-hostmot2": {"remote", "remotes", "watchdog", "port"},
    "group3-loop": {"round", "di_software"},
    "group3-dna": {"modules", "parameters"},
    "modbus": {"values", "waves", "missing"},
}
"""Keys that say which equipment there is, and how it is set."""


@pytest.mark.parametrize("subject", SUBJECTS, ids=lambda subject: subject.name)
def test_four_replacements_try_every_switch_of_a_simulator(subject):
    driver = subject.keys["driver"]
    options = plugins.load("simulators", driver).Options
    keys = set(options.model_fields) - {"animate", "pace"}
    if driver == "group3-dna":
        keys |= set(ModuleOptions.model_fields)
    assert keys - NO_OPEN_QUESTIONS.get(driver, set()) == set(SWITCHES[driver])

    record = Record()
    assert never_on(record, [subject])
    for reading in itertools.islice(readings_of(subject, random.Random(1)), 4):
        options.model_validate(simulation_for(subject, reading))
        record.readings.append(Reading(0, subject.name, reading))
    assert not never_on(record, [subject])
