"""Changing things from the page, in Chromium: who may, what is asked, and what is then said."""

import copy
import json

import pytest
import pytest_asyncio

from bridge.events import EventKind
from bridge.simulation.simulator import Fault
from bridge.storage.users import UserFile
from bridge.users import Grant, Role
from northbound.opcua.certificates.store import CertificateStore, Shelf
from northbound.web import changes
from northbound.web.access import TOKEN
from tests.northbound.opcua.parties import Party
from tests.northbound.web.website import WATCHED_CUTTER, embedded
from tests.plant import free_port, needs, until

pytestmark = [needs("chromium"), pytest.mark.asyncio(loop_scope="module")]
PASSWORD = "correct horse"
MARKUP = "<img src=x onerror=alert(1)>"
ROW = '#tree tr[data-name="cutter.{}"]'.format
OVEN = '#alarms tr[data-name="cutter.oven#Alarm"]'
BOILER = {
    "driver": "moore-ici",
    "port": "/dev/ttyUSB1",
    "stations": {2: {"model": 352, "loops": {1: {"range": [0, 400]}}}},
    "writable": ["*"],
    "timeout": "2s",
}


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def site(tmp_path_factory):
    cutter = copy.deepcopy(WATCHED_CUTTER) | {"timeout": "1s", "retries": 1}
    cutter["tags"] |= {
        "length": {"address": "DINT2", "access": "rw", "unit": "mm", "limits": [0, 500], "repeat": False},
        "mode": {"address": "DINT3", "access": "rw", "states": {0: "Stopped", 1: MARKUP}},
        "oven": {"address": "REAL1", "alarms": {"high": {"limit": 300, "message": MARKUP}}},
    }
    options = {
        "web": {"write": True},
        "devices": {"cutter": cutter, "boiler": BOILER},
        "opcua": {"listen": free_port()},
    }
    async with embedded(tmp_path_factory.mktemp("changes"), **options) as site:
        users = UserFile(site.state)
        users.add("viewer", Role.VIEWER, PASSWORD, grants=[Grant(Role.ENGINEER, "boiler")])
        users.add("operator", Role.VIEWER, PASSWORD, grants=[Grant(Role.OPERATOR, "cutter")])
        users.add("engineer", Role.ENGINEER, PASSWORD)
        yield site


async def visit_as(site, page, name, place=""):
    await page.visit(f"{site.url}#{place}")
    await page.shows("#summary", "online")
    if await page.texts("#sign-out") != [f"Sign out {name}"]:
        await page.send("Network.clearBrowserCookies")
        await page.click("#ask-sign-in")
        await page.type("[name=user]", name)
        await page.type("[name=password]", PASSWORD)
        await page.click("#sign-in button")
        await page.shows("#sign-out", name)


def send(page, route, **body):
    """What the page would send if it offered the button."""
    return page.evaluate(f"import('./link.js').then(link => link.change('{route}', {json.dumps(body)}))")


async def propose(page, tag, text):
    await page.click(f"{ROW(tag)} .write")
    await page.type("[name=value]", text)
    await page.click("#go")


async def write_body(site, value):
    (row,) = (await site.api("values", tag="cutter.length"))["rows"]
    return {"name": row["name"], "definition": row["definition"], "value": value}


def latest(site, kind):
    event = site.bridge.events.recent[kind][-1]
    return event.subject, event.who, event.result


async def audited(site, **fields):
    def so():
        lines = (site.state.folder / "audit" / "audit.jsonl").read_text().splitlines(keepends=True)
        return any(fields.items() <= json.loads(line).items() for line in lines if line.endswith("\n"))

    await until(so)


async def test_a_viewer_is_offered_nothing_and_is_refused_when_trying(site, page):
    await visit_as(site, page, "viewer")
    await page.shows(ROW("length"), "Good")
    assert await page.texts("#tree [data-name^=cutter] .write, #devices li:first-child .switch") == []
    assert (await send(page, "write", **await write_body(site, "7")))["verdict"] == "access denied"
    await audited(site, kind="write", subject="cutter.length", who="web:viewer@127.0.0.1", result="access denied")
    refused = await send(page, "alarms", change="shelve", comment="", events={"cutter.oven#Alarm": ""})
    assert refused["refused"] == {"cutter.oven#Alarm": "access denied"}
    assert (await send(page, "switch", device="cutter", enabled=False, comment=""))["verdict"] == "access denied"
    await audited(site, kind="service", subject="cutter", result="access denied")
    assert (await send(page, "trust", server="opcua", fingerprint="00"))["verdict"] == "access denied"
    assert (site.bridge.devices["cutter"].counts["writes"], site.bridge.devices["cutter"].disabled) == (0, "")


async def test_an_action_is_called_by_a_grant_and_shows_its_result(site, page):
    name = "boiler.s2.loop1.adjust_setpoint"
    await visit_as(site, page, "viewer", "view=actions")
    await page.click(f'#actions [data-name="{name}"] button')
    await page.type("[name=change]", "2")
    await page.click("#go")
    await page.shows("#dialog", f"Call {name}?", "2.0")
    await until(lambda: site.bridge.devices["boiler"].online.get("s2"))
    await page.click("#go")
    await page.shows("#verdict", "Good", "value: ")
    assert latest(site, EventKind.ACTION) == (name, "web:viewer@127.0.0.1", "good")
    await visit_as(site, page, "operator", "view=actions")
    await page.shows("#actions tr", name)
    assert await page.texts("#actions tbody button") == []
    assert (await send(page, "call", name=name, definition="", arguments=["2"]))["verdict"] == "access denied"


async def test_a_write_shows_old_and_new_asks_once_and_gives_the_verdict(site, page):
    site.simulators["cutter"].set("DINT2", 12)
    await visit_as(site, page, "operator")
    for text, why in (("501", "outside 0 to 500"), ("1,5", "decimal point")):
        await propose(page, "length", text)
        await page.shows("#verdict", "Nothing was sent", why)
        await page.click("#cancel")
    await propose(page, "length", "0x2a")
    await page.shows("#dialog", "Write cutter.length?", "12 mm", "42 mm")
    site.simulators["cutter"].set("DINT2", 13)
    await page.shows("#dialog .old", "13 mm")
    await page.click("#go")
    await page.shows("#verdict", "Good")
    await page.shows("#dialog .old", "42 mm")
    await site.shows("cutter.length", 42)
    await audited(site, kind="write", subject="cutter.length", who="web:operator@127.0.0.1", value="42", result="good")


async def test_states_are_written_and_shown_by_name(site, page):
    await visit_as(site, page, "operator")
    await page.shows(ROW("mode"), "Stopped")
    await page.click(f"{ROW('mode')} .write")
    await page.choose("[name=value]", "1")
    await page.click("#go")
    await page.shows("#dialog", "Write cutter.mode?", "Stopped (0)", f"{MARKUP} (1)")
    await page.click("#go")
    await page.shows("#verdict", "Good")
    await page.click("#cancel")
    await page.click("[data-view=writes]")
    await page.shows("#writes tr", "cutter.mode", "Stopped (0)", f"{MARKUP} (1)", "web:operator")
    assert await page.evaluate("document.querySelectorAll('#plant img, dialog img').length") == 0


async def test_a_repeated_or_late_confirmation_writes_nothing(site, page, monkeypatch):
    await visit_as(site, page, "operator")
    writes = site.bridge.events.recent[EventKind.WRITE]
    before, ticket = len(writes), (await send(page, "write", **await write_body(site, "5")))["ticket"]
    assert [(await send(page, "confirm", ticket=ticket))["verdict"] for _ in range(2)] == ["good", "good"]
    assert len(writes) == before + 1
    monkeypatch.setattr(changes, "CONFIRM_WITHIN", 0)
    ticket = (await send(page, "write", **await write_body(site, "6")))["ticket"]
    assert "not confirmed within" in (await send(page, "confirm", ticket=ticket))["message"]
    assert not [event for event in writes if event.value == "6" and event.ok]


async def test_a_write_does_not_follow_a_reload_to_another_address(site, page):
    await visit_as(site, page, "operator")
    seen = await write_body(site, "77")
    await propose(page, "length", "77")
    await page.shows("#dialog .new", "77 mm")
    site.mapping["devices"]["cutter"]["tags"]["length"]["address"] = "DINT4"
    assert await site.reload()
    await page.shows("#dialog .old", "redefined")
    await page.click("#go")
    await page.shows("#verdict", "was not taken", "redefined")
    assert "redefined" in (await send(page, "write", **seen))["message"]
    await site.shows("cutter.length", 0)
    assert site.tag("cutter.DINT2").value != 77


async def test_silence_of_the_device_or_of_the_bridge_leaves_a_write_in_doubt(site, page):
    await visit_as(site, page, "operator")
    await propose(page, "length", "8")
    await page.shows("#dialog .new", "8 mm")
    await page.send("Network.setBlockedURLs", urls=["*/confirm*"])
    await page.click("#go")
    await page.shows("#verdict", "may or may not have been taken", "The bridge did not answer")
    await page.send("Network.setBlockedURLs", urls=[])
    await page.click("#cancel")

    site.mapping["devices"]["cutter"]["scan"] = "1h"  # so that the write is the first to meet the silence
    assert await site.reload()
    await site.shows("cutter.length")
    await visit_as(site, page, "operator")
    await propose(page, "length", "9")
    await page.shows("#dialog .new", "9 mm")
    await site.simulators["cutter"].switch(Fault.SILENT, True)
    try:
        await page.click("#go")
        await page.shows("#verdict", "may or may not have been taken", "Timeout")
    finally:
        await site.simulators["cutter"].switch(Fault.SILENT, False)
        site.mapping["devices"]["cutter"]["scan"] = "100ms"
        assert await site.reload()
    await site.shows("cutter.length")


async def test_an_alarm_is_counted_listed_acknowledged_and_shelved(site, page):
    await visit_as(site, page, "operator")
    site.simulators["cutter"].set("REAL1", 350)
    await page.shows("#alarm-count", "unacknowledged")
    await page.click("#alarm-count")
    await page.shows(OVEN, "cutter.oven", MARKUP, "350", "Active, unacknowledged")
    await page.click("#acknowledge-all")
    await page.type("[name=comment]", "Door was shut")
    await page.click("#go")
    await page.shows(OVEN, "Active, acknowledged", "web:operator@127.0.0.1: Door was shut")
    await page.click(f"{OVEN} .shelve")
    await page.click("#go")
    await page.shows(OVEN, "Shelved until")
    await page.shows("#alarm-count", "1 shelved")
    await audited(site, kind="alarm", subject="cutter.oven#Alarm", who="web:operator@127.0.0.1", ok=True)
    await page.click(f"{OVEN} .unshelve")
    await page.click("#go")

    await page.click(f"{OVEN} .acknowledge")
    alarm = site.bridge.alarms.by_name["cutter.oven#Alarm"]
    for value, active in ((20, False), (400, True)):
        site.simulators["cutter"].set("REAL1", value)
        await until(lambda active=active: alarm.state.active is active)
    await page.click("#go")
    await page.shows("#verdict", "the alarm has changed since")
    assert alarm.state.unacknowledged


async def test_an_engineer_trusts_a_client_but_no_authority(site, page):
    store, client = CertificateStore(site.state), Party(MARKUP.replace(" ", "_"))
    for party in (client, Party("plant-ca", ca=True)):
        store.put(party.certificate, Shelf.REJECTED)
    await visit_as(site, page, "engineer", "view=clients")
    await page.shows(".refused tbody tr", client.thumbprint, "<img")
    assert len(await page.texts(".refused tbody tr")) == 1
    assert store.judge((client.certificate,))
    await page.click(".trust")
    await page.shows("#dialog", client.thumbprint, client.uri)
    await page.click("#go")
    await page.shows("#verdict", "is trusted")
    assert store.judge((client.certificate,)) is None
    await audited(site, kind="certificate", who="web:engineer@127.0.0.1", result="trusted")


async def test_an_engineer_disables_and_enables_a_device(site, page):
    await visit_as(site, page, "engineer")
    await page.click("#devices .switch")
    await page.type("[name=comment]", "New blade")
    await page.click("#go")
    await page.shows("#verdict", "cutter is disabled")
    await page.click("#cancel")
    await page.shows("#devices li", "Disabled", "web:engineer", "New blade", "Enable")
    await page.shows(ROW("speed"), "Bad (out of service)")
    await page.click("#devices .switch")
    await page.click("#go")
    await page.shows(ROW("speed"), "Good")
    await audited(site, kind="service", subject="cutter", who="web:engineer@127.0.0.1", ok=True)


async def test_a_change_needs_a_session_its_token_and_the_same_origin(site):
    login = await site.request("POST", "api/session", json={"name": "engineer", "password": PASSWORD})
    cookie, token = {"Cookie": login.headers["Set-Cookie"].partition(";")[0]}, {TOKEN: login.headers[TOKEN]}
    body = await write_body(site, "1")
    for headers, status in (
        ({}, 401),
        (cookie, 401),
        (token, 401),
        (cookie | token | {"Origin": "http://site.example"}, 403),
        (cookie | token | {"Sec-Fetch-Site": "same-site"}, 403),
        (cookie | token | {"Content-Type": "text/plain"}, 400),
        (cookie | token, 200),
    ):
        assert (await site.request("POST", "api/change/write", json=body, headers=headers)).status == status, headers
    for change in ("write", "call", "confirm", "alarms", "trust", "switch"):
        for bad in ([], {}, body | {"name": "\ud800"}):
            assert (await site.request("POST", f"api/change/{change}", json=bad, headers=cookie | token)).status == 400


async def test_without_the_key_nothing_can_be_changed(site, page):
    body = await write_body(site, "1")
    site.mapping["web"] = {"listen": site.port, "login": "always"}
    assert await site.reload()
    await page.visit(site.url)
    await page.type("[name=user]", "engineer")
    await page.type("[name=password]", PASSWORD)
    await page.click("#sign-in button")
    await page.shows(ROW("length"))
    assert await page.texts(".write, .switch, [data-view=actions], #ask-sign-in") == []
    assert (await site.request("POST", "api/change/write", json=body)).status == 404
