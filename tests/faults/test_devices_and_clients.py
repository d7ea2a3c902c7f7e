"""The short form, first half: a few faults of each device, amid bad clients and a bad clock and disk."""

import asyncio

from tests.faults import fault_names as names
from tests.faults.campaign import Campaign
from tests.faults.pests import PESTS
from tests.faults.subjects import QUICK
from tests.plant import needs

pytestmark = needs("gcc")

HOST_FAULTS = [*PESTS, "clock step", "full disk", "reload"]
DEVICE_FAULTS = {
    "pic": ["silent", "late", names.SIDE_WRITES],
    "arcnet": ["vanish", "double", names.LADDER_STOPPED],
    "moore": ["flip", names.LOOPS_MOVED, names.LOST_REPLIES],
    "lbp": [names.REMOTE_SWAPPED, names.DAMAGED_REQUESTS],
    "card": [names.OUTAGE, names.REMOTE_FAULT],
    "loop": [names.FIBRE_CUT, names.STATION, names.RESET],
    "dna": [names.OUTAGE, names.POWER_CUT, names.REPLACED],
    "rtu": ["truncate", "damaged_request", "silent"],
}
"""The long form gives each device every fault, and the conformance suite gives each driver those of the wire."""


async def test_the_promises_hold(tmp_path):
    async with Campaign(tmp_path, 1, QUICK) as campaign:
        site = campaign.site
        before, _ = await campaign.measure()
        async with asyncio.TaskGroup() as group:
            group.create_task(campaign.strike_devices(chosen=DEVICE_FAULTS))
            group.create_task(campaign.strike_host(HOST_FAULTS))

        async def let_go():
            now = await site.measure("main", site.main)
            return now.descriptors <= before.descriptors + 3 and now.tasks <= before.tasks + 6

        await site.expect(7, "what clients leave behind is freed", let_go)
    campaign.assert_kept()
    assert len(campaign.record.episodes[1:]) == len(HOST_FAULTS) + sum(map(len, DEVICE_FAULTS.values()))
