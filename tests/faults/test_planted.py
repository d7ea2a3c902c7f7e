"""The checker can fail: each promise is broken on purpose in the installed bridge, and is found broken."""

import asyncio
import dataclasses
import signal

from tests.faults import device_faults, pests, relapses
from tests.faults import fault_names as names
from tests.faults.campaign import Campaign
from tests.faults.checker import Checker
from tests.faults.subjects import BYSTANDER
from tests.plant import needs

pytestmark = needs("gcc")
BUGS = {
    "frozen": (1, "stale value"),
    "garbler": (1, "wrong value"),
    "backdater": (1, "timestamp"),
    "liar": (2, "good, but not taken"),
    "hoarder": (2, "applied late"),
    "secretive": (2, "not logged"),
    "starter": (3, "moved by itself"),
    "victim": (4, "Bad without a fault"),
    "leaky": (5, "address moved"),
}
"""By the device that has them: see inside/planted.py. The last is moved by the mapping; its leak is the worker's."""
RELAPSES = {
    names.OUTAGE: relapses.subject_of("dna_reopened"),
    names.FIBRE_CUT: relapses.subject_of("loop_status", comms_status_falls=True),
    names.LOOPS_MOVED: relapses.subject_of("moore_moved"),
}
"""Three faults that the bridge once had, each by the device's fault that shows it. `make soak-planted` has all."""


async def test_each_planted_fault_is_caught_and_no_sound_device_is_blamed(tmp_path):
    pics = {
        name: dataclasses.replace(BYSTANDER, name=name, keys=BYSTANDER.keys | {"port": f"/dev/{name}"}) for name in BUGS
    }
    campaign = Campaign(tmp_path, 1, (*pics.values(), *RELAPSES.values()), planted=True)
    site, mapping = campaign.site, campaign.site.plant.mapping
    mapping["opcua"]["anonymous"], mapping["modbus"]["allow_write"] = "read", ["127.0.0.0/8"]
    expected = {(*breach, device) for device, breach in BUGS.items()} | {
        (6, "anonymous access", ""),
        (6, "stranger's write", ""),
        (7, "growth", "worker"),
    }

    def missed():
        site.read_audit()
        found = Checker(campaign.record, site.subjects).breaches()
        unseen = {one.name for one in RELAPSES.values()} - relapses.first_finds(campaign).keys()
        late = {"refused, yet sent": "applied late"}  # which of the two it is depends on the client
        seen = {(one.promise, late.get(one.rule, one.rule), one.device.partition(" ")[0]) for one in found}
        return unseen | expected - seen

    async def silence():
        strikes = [device_faults.strike(campaign, pics[n], "silent", campaign.random(n)) for n in ("frozen", "hoarder")]
        strikes += [
            device_faults.strike(campaign, one, fault, campaign.random(fault)) for fault, one in RELAPSES.items()
        ]
        await asyncio.gather(site.list_addresses(), *strikes)

    async def measure():
        for _ in range(30):
            campaign.record.usage += await campaign.measure()
            await asyncio.sleep(0.12)

    async with campaign:
        await pests.strangers(campaign, None)
        mapping["devices"]["leaky"]["tags"]["input"]["modbus"] = {"register": 100}
        site.plant.save()
        site.main.send_signal(signal.SIGHUP)
        await asyncio.gather(measure(), silence())
        for _ in range(5):  # a standstill of this process may have excused a breach
            if not missed():
                break
            await silence()
    assert not missed()
    blamed = [
        one for one in campaign.checker().breaches() if one.device == BYSTANDER.name and "DINT7" not in one.detail
    ]
    assert not blamed, campaign.explain(blamed)
