"""A few takeovers between two installed bridges. `make soak-failover` makes a hundred."""

import logging

from tests.etcd import needs_etcd
from tests.faults.failover.campaign import Campaign
from tests.faults.failover.checker import breaches, spans
from tests.faults.failover.record import GOOD

LEASE = 3
SLACK = 25.0
"""For a computer that has other work. The long form allows none."""


@needs_etcd
async def test_the_standby_takes_over_and_no_device_hears_two_masters(tmp_path, caplog):
    caplog.set_level(logging.CRITICAL + 1, "asyncua")
    async with Campaign(tmp_path, LEASE, keys={"dna": {"mac_check": "20ms"}}) as campaign:
        for fault in ("freeze main", "cut off", "kill main"):
            await campaign.strike(fault, early=False)
        refusal = await campaign.followed.command("handover")
    assert refusal.status == 1
    assert "no other bridge is a standby" in refusal.err
    record = campaign.record
    found = breaches(record, LEASE, SLACK)
    assert not found, "\n".join(map(str, found))
    assert {one.successor for one in record.rounds} == {"edge-a", "edge-b"}
    assert len(spans(record.frames)) >= 8, "two workers in each of four turns"
    assert {level.device for level in record.levels if not level.on} == {"card", "dna"}
    assert len({(write.device, write.bridge) for write in record.writes if write.result == GOOD}) > 5
