"""Several bridges around the simulators of one plant, each with its own state folder and its own route to etcd."""

import contextlib
import copy

from bridge.role import Role
from tests.plant import Plant, until


class Site:
    def __init__(self, plant, etcd, lease):
        self.plant = plant
        self.etcd = etcd
        self.lease = lease
        self.bridges = []

    async def add(self, name, **keys):
        """A `Plant` without simulators of its own. It is not started."""
        bridge = Plant(self.plant.folder / f"{name}{len(self.bridges)}", copy.deepcopy(self.plant.mapping))
        bridge.route = await self.etcd.route()
        section = {"etcd": bridge.route.urls, "name": "line1", "bridge": name, "lease": f"{self.lease}s"}
        bridge.mapping["redundancy"] = section | keys
        bridge.folder.mkdir()
        bridge.save()
        self.bridges.append(bridge)
        return bridge

    async def start(self, name, role, **keys):
        bridge = await self.add(name, **keys)
        await bridge.embed()
        await has_role(bridge, role)
        return bridge

    async def pair(self):
        active, standby = await self.start("a", Role.ACTIVE), await self.start("b", Role.STANDBY)
        await until(lambda: roles_seen(active) == {"b": Role.STANDBY} and roles_seen(standby) == {"a": Role.ACTIVE})
        return active, standby

    async def skip_first_wait(self):
        """An etcd that has never had a holder costs a lease of waiting."""
        holder = '{"version":1,"bridge":"old","term":1,"lease":2,"stage":"closed"}'
        await self.etcd.ctl("put", "/fieldbridge/line1/state/holder", holder)


@contextlib.asynccontextmanager
async def site_of(folder, mapping, etcd, lease=30):
    """With the long default lease, no load on the machine can end a term."""
    async with etcd, Plant(folder, mapping) as plant:
        site = Site(plant, etcd, lease)
        try:
            yield site
        finally:
            for bridge in reversed(site.bridges):
                bridge.route.mend()
                await bridge.stop()


def pair_of(bridge):
    return bridge.embedded.redundancy


def roles_seen(bridge):
    return {partner.name: partner.role for partner in pair_of(bridge).partners}


async def has_role(bridge, role):
    pair = pair_of(bridge)
    await until(lambda: pair.role is role, lambda: f"{pair.name} is {role}, but {pair.role}: {pair.reason}")
