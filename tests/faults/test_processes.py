"""The short form, second half: the bridge's own processes and state files fail, with every driver running."""

from tests.faults.campaign import Campaign
from tests.faults.subjects import QUICK
from tests.plant import needs

pytestmark = needs("gcc")


async def test_the_promises_hold(tmp_path):
    async with Campaign(tmp_path, 1, QUICK) as campaign:
        faults = ["kill worker", "stop worker", "kill main", "stop main", "damaged state"]
        await campaign.strike_host(faults, pause=0.5)
        await campaign.site.list_addresses()
    campaign.assert_kept()
