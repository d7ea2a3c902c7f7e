"""Faults that need a site with `Servers`. They take their turns among the faults of the host."""

from tests.faults import mover
from tests.faults.served import BROKERS


async def reload_under_writes(campaign, random):
    edit = random.choice(list(mover.EDITS)) if campaign.long else next(campaign.site.servers.mover.edits_in_turn)
    async with campaign.episode("reload under writes", []):
        await campaign.site.servers.mover.reload_under_writes(edit, restart=campaign.long and random.random() < 0.2)


async def reload_section(campaign, random):
    """One of the servers that publish is restarted, with the other version of MQTT."""
    site, route = campaign.site, random.choice(BROKERS)
    section = site.plant.mapping[route]
    section["protocol"] = {"5": "3.1.1", "3.1.1": "5"}[section["protocol"]]
    async with campaign.episode("reload of a section", []):
        with site.servers.gap(route):
            await site.reload()


async def alarm(campaign, _random):
    """An alarm is raised and acknowledged, and then its device falls silent."""
    servers = campaign.site.servers
    async with campaign.episode("alarm", []):
        await servers.control_room.acknowledge_anew()
        await servers.mover.fall_silent(servers.control_room.expect_bad_input())


SERVER_FAULTS = {"reload under writes": reload_under_writes, "reload of a section": reload_section, "alarm": alarm}
