"""Faults of one device or its line."""

from bridge.simulation.simulator import Fault
from tests.faults.subjects import PROMISED

RESET, STATION = "reset", "station off"


def faults_of(site, subject):
    switches = [str(fault) for fault in Fault if fault in site.plant.simulators[subject.name].FAULTS]
    return (
        [fault for fault in switches if fault not in subject.spared] + [RESET] + [STATION] * bool(subject.other_station)
    )


async def strike(campaign, subject, fault, random):
    site = campaign.site
    simulator = site.plant.simulators[subject.name]
    # A dead station gives no right to the one that is watched.
    async with campaign.episode(fault, [subject] * (fault != STATION)):
        if fault == RESET:
            site.reset(subject)
            await site.wait(PROMISED)  # the bridge may notice only now
        elif fault == STATION:
            simulator.switch_station(subject.other_station, False)
            await site.wait(campaign.stretch(random, PROMISED if campaign.long else 1.2))
            simulator.switch_station(subject.other_station, True)
        else:
            # Silence outlasts the promise, or a broken one would not show.
            silent = Fault(fault) in (Fault.SILENT, Fault.VANISH)
            simulator.chance = random.choice([0.05, 0.2, 0.5, 1.0] if campaign.long else [0.2, 0.5])
            await simulator.switch(Fault(fault), True)
            await site.wait(campaign.stretch(random, PROMISED + campaign.slack + 0.6 if silent else 1.2))
            await simulator.switch(Fault(fault), False)
