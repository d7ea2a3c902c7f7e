"""The checker finds faults that the servers once had. `make soak-planted` tries all of them."""

from tests.faults.server_relapses import find
from tests.plant import needs

pytestmark = [needs("gcc"), needs("mosquitto"), needs("node")]


async def test_a_misdirected_write_and_changes_lost_to_access_rules_are_found(tmp_path):
    found = await find(tmp_path, 1, ["waiting_write_follows_reload", "denied_counts_as_sent"])
    assert all(found.values()), found
