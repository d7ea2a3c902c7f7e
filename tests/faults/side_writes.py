"""Writes to points other than the watched output: strings, custom fields and stored parameters."""

import asyncio

from asyncua import ua

from tests.faults.record import GONE, GOOD, UNSURE
from tests.faults.witnesses import write_value


async def write_sides(campaign, subject, random):
    """Each verdict is true, and no neighbour changes."""
    site = campaign.site
    simulator = site.plant.simulators[subject.name]
    for side in subject.sides:
        for neighbour, value in side.neighbours.items():
            simulator.set(neighbour, value)
        neighbours = {neighbour: _content(simulator, neighbour) for neighbour in side.neighbours}
        before = simulator.get(side.address)
        value = random.choice([value for value in side.values if value != before])
        result = await _write(campaign.witnesses.opcua, f"{subject.name}.{side.address}", value)
        after = simulator.get(side.address)
        site.record.side_writes[subject.name, side.address, result] += 1
        what = f"{side.address} is {after!r} after a write of {value!r}, which was answered {result}"
        if result == GOOD and after != value:
            site.breach(2, "good, but not taken", what, subject.name)
        elif result not in {GOOD, *UNSURE} and after != before:
            site.breach(2, "refused, yet sent", what, subject.name)
        for neighbour, held in neighbours.items():
            if _content(simulator, neighbour) != held:
                site.breach(2, "went astray", f"{neighbour} has changed: {what}", subject.name)


def _content(simulator, address):
    """A string is compared by its bytes. With `string_header: other`, its text always reads as empty."""
    value = simulator.get(address)
    return simulator.get(f"{address}.raw") if isinstance(value, str) else value


async def _write(client, name, value):
    """The bridge may be restarting. asyncua then fails in many ways, and may also cancel the request."""
    request = asyncio.create_task(client.uaclient.write(ua.WriteParameters([write_value(name, value)])))
    await asyncio.wait([request])
    if request.cancelled() or request.exception():
        return GONE
    return request.result()[0].name
