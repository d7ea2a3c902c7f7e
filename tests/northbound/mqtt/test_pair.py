"""Two bridges of a redundant pair at one broker."""

import pytest

from bridge.role import Role
from bridge.values import Quality
from tests.northbound.mqtt.test_publishing import HEAT, STATUS, publisher
from tests.northbound.roles import HandSetRole
from tests.plant import needs, until

pytestmark = [needs("mosquitto"), needs("mosquitto_sub")]


@pytest.mark.parametrize(("old_id", "protocol"), [(None, "5"), ("other", "5"), ("other", "3.1.1")])
async def test_a_frozen_bridge_says_nothing_when_it_wakes(tmp_path, broker, subscriber, old_id, protocol):
    """With another client ID, the old connection outlives the takeover, and its will comes late."""
    await broker.start()
    await subscriber.connect(broker)
    first, second = HandSetRole("a", Role.ACTIVE), HandSetRole("b")
    (tmp_path / "b").mkdir()
    async with (
        publisher(tmp_path, broker.url, redundancy=first, retain=True, client_id=old_id) as old,
        publisher(tmp_path / "b", broker.url, redundancy=second, retain=True, protocol=protocol) as new,
    ):
        new.set("oven.heat", 20)
        old.set("oven.heat", 1)
        await until(lambda: subscriber.values(HEAT)[-1:] == [1])
        assert (new.count("connections_total"), new.server.healthy) == (0, True)

        first.role = Role.NO_CONTACT
        second.become(Role.ACTIVE)
        await until(lambda: subscriber.values(HEAT)[-1] == 20)
        old.set("oven.heat", 2)
        await until(lambda: [body["online"] for body in subscriber.bodies(STATUS)][-2:] == [False, True])
        await until(lambda: not old.count("connected"))
        first.changed.emit()
        new.set("oven.heat", 21)
        await until(lambda: subscriber.values(HEAT)[-1] == 21)
        assert 2 not in subscriber.values(HEAT)
        assert subscriber.bodies(STATUS)[-1]["online"]
        assert old.count("connections_total") == new.count("connections_total") == 1


async def test_stored_changes_wait_for_the_next_turn_and_a_standby_adds_none(tmp_path, broker, subscriber):
    role = HandSetRole(role=Role.ACTIVE)
    async with publisher(tmp_path, broker.url, {"oven": ["heat"]}, redundancy=role) as rig:
        rig.set("oven.heat", 1, 2)
        await until(lambda: rig.count("changes_stored") == 2)
        role.become(Role.STANDBY)
        rig.set("oven.heat", 7)
        rig.set("oven.heat", 0, quality=Quality.NO_COMMUNICATION)
        await broker.start()
        await subscriber.connect(broker)
        assert "3 changes are stored" in rig.server.status()
        assert "when this bridge is active again" in rig.server.status()
        role.become(Role.ACTIVE)
        rig.set("oven.heat", 3)
        await until(lambda: 3 in subscriber.values(HEAT))
        heard = [body["value"] or body["quality"] for body in subscriber.bodies(HEAT)]
        assert heard[:5] == [1, 2, "Bad (out of service)", "Bad (no communication)", 3]


async def test_a_takeover_does_not_wait_for_subscribers_that_never_left(tmp_path, broker, subscriber):
    partner = HandSetRole("b")
    role = HandSetRole("a", Role.ACTIVE, partner)
    async with publisher(tmp_path, broker.url, {"oven": ["heat"]}, redundancy=role, replay_delay="5min") as rig:
        rig.set("oven.heat", 1)
        await until(lambda: rig.count("changes_stored") == 1)
        partner.role = Role.ACTIVE
        role.become(Role.STANDBY)
        await broker.start()
        await subscriber.connect(broker)
        partner.role = Role.ABSENT
        role.changed.emit()
        role.become(Role.ACTIVE)
        rig.set("oven.heat", 3)
        await until(lambda: 3 in subscriber.values(HEAT))
        assert subscriber.values(HEAT)[0] == 1
