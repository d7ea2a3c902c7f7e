"""Two bridges of a redundant pair as one edge node."""

from bridge.role import Role
from tests.northbound.roles import HandSetRole
from tests.northbound.sparkplug.test_delivery import node
from tests.plant import needs, until

pytestmark = [needs("mosquitto"), needs("node")]


async def test_each_death_comes_before_the_partners_birth_and_bd_seq_counts_on(tmp_path, broker, host):
    await broker.start()
    await host.connect(broker, primary=False)
    first = HandSetRole("a", Role.ACTIVE)
    second = HandSetRole("b", partner=first)
    (tmp_path / "b").mkdir()
    async with (
        node(tmp_path, broker.url, redundancy=first) as a,
        node(tmp_path / "b", broker.url, redundancy=second) as b,
    ):
        await host.hears("DBIRTH")
        first.role = Role.NO_CONTACT  # frozen: its connection stays open
        second.become(Role.ACTIVE)
        await host.hears("DBIRTH", 2)
        a.set("oven.heat", 99)
        first.become(Role.STANDBY)
        b.set("oven.heat", 5)
        await until(lambda: 5 in host.live("heat"))
        second.become(Role.STANDBY)
        await host.hears("NDEATH", 2)
        a.set("oven.heat", 6)
        first.become(Role.ACTIVE)
        await host.hears("DBIRTH", 3)
        lives = [each for each in host.messages() if each.kind in ("NBIRTH", "NDEATH")]
        assert [(each.kind, each.metrics["bdSeq"]["value"]) for each in lives] == [
            ("NBIRTH", 0),
            ("NDEATH", 0),
            ("NBIRTH", 1),
            ("NDEATH", 1),
            ("NBIRTH", 2),
        ]
        assert 99 not in [metric["value"] for metric in host.metrics("heat")]
