"""The short form, first half: every fault of every device, amid bad clients and a bad clock and disk."""

import asyncio

from tests.faults.campaign import Campaign
from tests.faults.device_faults import faults_of
from tests.faults.pests import PESTS
from tests.faults.subjects import QUICK
from tests.plant import needs

pytestmark = needs("gcc")

HOST_FAULTS = [*PESTS, "clock step", "full disk", "reload"]


async def test_the_promises_hold(tmp_path):
    async with Campaign(tmp_path, 1, QUICK) as campaign:
        site = campaign.site
        before, _ = await campaign.measure()
        async with asyncio.TaskGroup() as group:
            group.create_task(campaign.strike_devices())
            group.create_task(campaign.strike_host(HOST_FAULTS))

        async def let_go():
            now = await site.measure("main", site.main)
            return now.descriptors <= before.descriptors + 3 and now.tasks <= before.tasks + 6

        await site.expect(7, "what clients leave behind is freed", let_go)
        expected = len(HOST_FAULTS) + sum(len(faults_of(site, subject)) for subject in QUICK)
    campaign.assert_kept()
    assert len(campaign.record.episodes[1:]) == expected
