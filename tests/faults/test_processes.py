"""The short form, second half: the bridge's processes, state files and broker fail, with every driver running."""

import asyncio

from tests.faults.campaign import Campaign
from tests.faults.subjects import QUICK
from tests.plant import needs

pytestmark = [needs("gcc"), needs("mosquitto"), needs("node")]


async def test_the_promises_hold(tmp_path):
    async with Campaign(tmp_path, 1, QUICK, servers=True) as campaign:
        faults = ["kill worker", "stop worker", "kill main", "stop main", "damaged state"]
        async with asyncio.TaskGroup() as group:
            group.create_task(campaign.strike_host([*faults, "reload under writes"], pause=0.2))
            group.create_task(campaign.strike_brokers())
        await campaign.site.list_addresses()
    campaign.assert_kept()
