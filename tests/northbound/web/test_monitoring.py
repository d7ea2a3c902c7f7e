"""/healthz, /readyz and /metrics."""

import re

import pytest
import pytest_asyncio
from prometheus_client.parser import text_string_to_metric_families

from bridge.control.server import ControlServer
from bridge.role import Role
from bridge.runtime.reloader import Reloader
from bridge.simulation.simulator import Fault
from bridge.tags import STATUS_POINTS
from bridge.values import Quality
from tests.northbound.roles import HandSetRole
from tests.northbound.web.website import embedded
from tests.plant import ROOT, execute, free_port, needs, until

pytestmark = pytest.mark.asyncio(loop_scope="module")


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def site(tmp_path_factory):
    servers = {"opcua": {"listen": free_port()}, "modbus": {"listen": free_port()}, "history": {}}
    servers["sparkplug"] = {"broker": f"mqtt://127.0.0.1:{free_port()}", "group": "plant", "node": "edge"}
    servers["mqtt"] = {"broker": servers["sparkplug"]["broker"], "topic": "plant"}
    async with embedded(tmp_path_factory.mktemp("monitoring"), **servers) as site:
        reloader = Reloader(site.path, watch=False)
        control = ControlServer(site.bridge, reloader)
        await control.start()
        yield site
        await control.stop()
        reloader.close()


@pytest.fixture
def role(site, monkeypatch):
    role = HandSetRole(role=Role.ACTIVE, partner=HandSetRole("edge-b"))
    monkeypatch.setattr(site.bridge, "redundancy", role)
    monkeypatch.setattr(site.bridge.view, "redundancy", role)
    return role


async def metric(site, name, **labels):
    families = text_string_to_metric_families((await site.get("metrics")).text)
    samples = (sample for family in families for sample in family.samples)
    (value,) = (sample.value for sample in samples if (sample.name, sample.labels) == (f"fieldbridge_{name}", labels))
    return value


async def probes(site):
    return [(await site.get(path)).status for path in ("healthz", "readyz")]


async def test_a_device_that_is_off_shows_in_the_metrics_and_fails_no_probe(site):
    assert await metric(site, "device_online", device="cutter") == 1
    await site.simulators["cutter"].switch(Fault.VANISH, True)
    try:
        await site.shows("cutter.speed", quality=Quality.NO_COMMUNICATION)
        assert await probes(site) == [200, 200]
        assert await metric(site, "device_online", device="cutter") == 0
        assert await metric(site, "device_tags", device="cutter", quality="good") == len(STATUS_POINTS) + 2
        assert await metric(site, "alarms", device="cutter", state="unacknowledged") == 1
        assert await metric(site, "alarms_highest_severity", device="cutter") == 800
    finally:
        await site.simulators["cutter"].switch(Fault.VANISH, False)
    await site.shows("cutter.speed")


async def test_writes_and_servers_are_counted(site):
    assert (await site.write("cutter.DINT1", 1)).ok
    assert not (await site.write("cutter.DINT2", 1)).ok
    assert await metric(site, "events_total", kind="write", result="failed") == 1
    await until(lambda: metric(site, "device_writes_total", device="cutter"))
    assert await metric(site, "server_clients", server="modbus") == 0
    assert await metric(site, "modbus_requests_total") == 0
    assert await metric(site, "web_requests_total") > 3


async def test_a_server_in_trouble_is_named_on_the_page(site):
    faults = (await site.api("overview"))["faults"]
    assert [fault.partition(": ")[0] for fault in faults] == ["mqtt", "sparkplug"]


@needs("promtool")
async def test_promtool_finds_no_fault_in_the_metrics(site, role):
    assert await execute("promtool", "check", "metrics", stdin=(await site.get("metrics")).text.encode()) == (0, "", "")


async def test_the_alerts_name_only_metrics_that_exist(site, role):
    served = set(re.findall(r"^fieldbridge_\w+", (await site.get("metrics")).text, re.MULTILINE))
    used = set(re.findall(r"fieldbridge_\w+", (ROOT / "deploy/prometheus/alerts.yaml").read_text()))
    assert used - served == {"fieldbridge_station_online"}  # a PiC on a serial port has no stations


async def test_only_the_active_bridge_is_ready_and_every_role_is_healthy(site, role):
    answers = {}
    for role.role in (Role.ACTIVE, Role.STANDBY, Role.NO_CONTACT, Role.MAINTENANCE):
        ready, lenient = await site.get("readyz"), await site.get("readyz?standby=ok")
        answers[ready.text] = ready.status, lenient.status, await metric(site, "redundancy_active", group="line1")
        assert await metric(site, "redundancy_role", group="line1", role=role.role) == 1
        assert (await site.get("healthz")).status == 200
    assert answers == {
        "ok: active\n": (200, 200, 1),
        "not active: standby\n": (503, 200, 0),
        "not active: no contact\n": (503, 503, 0),
        "not active: maintenance\n": (503, 503, 0),
    }
    assert await site.command("health") == (0, "ok: maintenance\n", "")
    assert (await site.command("health", "--active")).status == 1


async def test_a_pair_that_cannot_take_over_cleanly_is_reported(site, role):
    assert await metric(site, "redundancy_standbys", group="line1") == 1
    assert (await site.api("overview"))["redundancy"]["warnings"] == []
    role.partner.role, role.differences = Role.MAINTENANCE, ["devices.cutter"]
    assert await metric(site, "redundancy_standbys", group="line1") == 0
    assert await metric(site, "redundancy_mapping_differs", group="line1") == 1
    shown = (await site.command("status")).out
    for words in ("edge-a in line1: active", "edge-b: maintenance", "No standby", "edge-b differs: devices.cutter."):
        assert words in shown


async def test_a_bridge_that_is_stopping_is_healthy_but_not_ready(site, monkeypatch):
    monkeypatch.setattr(site.bridge, "ready", False)
    assert await probes(site) == [200, 503]


async def test_a_bridge_that_has_stopped_watching_its_workers_is_not_healthy(site, monkeypatch):
    monkeypatch.setattr("bridge.runtime.core.STUCK_AFTER", 0.2)
    site.bridge._ticker.cancel()

    async def both_fail():
        return await probes(site) == [503, 503]

    await until(both_fail)
    assert "stuck" in (await site.get("healthz")).text
