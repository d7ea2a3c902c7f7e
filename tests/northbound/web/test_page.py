"""The page in Chromium, used with the mouse and the keyboard."""

import asyncio
import copy
import hashlib
import json
import signal

import pytest
import pytest_asyncio

from bridge import role
from bridge.simulation.simulator import Fault
from bridge.storage.users import UserFile
from bridge.users import Role
from tests.northbound.roles import HandSetRole, give_role
from tests.northbound.web.website import WATCHED_CUTTER, Site, embedded, large_plant
from tests.plant import Running, free_port, needs, until

pytestmark = [needs("chromium"), pytest.mark.asyncio(loop_scope="module")]
MARKUP = "<img src=x onerror=alert(1)>"
ROW = '#tree tr[data-name="cutter.{}"]'.format
KEEP_CHARTS = """
    window.charts = [];
    void (uPlot = new Proxy(uPlot, {construct: (real, given) => charts[charts.push(new real(...given)) - 1]}));
"""


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def site(tmp_path_factory):
    cutter = copy.deepcopy(WATCHED_CUTTER) | {"modbus_unit": 7, "description": MARKUP}
    cutter["tags"]["speed"] |= {"modbus": {"register": 100}, "history": True}
    servers = {
        "modbus": {"listen": free_port()},
        "opcua": {"listen": free_port(), "security": "none", "anonymous": "read"},
    }
    async with Site(tmp_path_factory.mktemp("page"), devices={"cutter": cutter}, **servers) as site:
        await site.run()
        yield site


async def test_a_tag_shows_its_live_value_quality_and_both_addresses(site, page):
    page.requested.clear()
    await page.visit(site.url)
    await page.shows("#summary", "1 of 1 device online")
    await page.click("#tree .fold")
    site.simulators["cutter"].set("REAL0", 12.5)
    await page.shows(ROW("speed"), "12.5", "m/min", "Good", " s", "ns=2;s=cutter.speed", "7:100 (400101)")
    await page.type("#search", "400101")
    await page.shows("#found", "1 tag found")
    assert await page.texts("#tree .label") == ["cutter.speed"]
    assert all(url.startswith(site.url) for url in page.requested)


async def test_text_from_a_mapping_or_a_device_stays_text(site, page):
    site.simulators["cutter"].set("STRING0", MARKUP)
    await page.visit(f"{site.url}#search=string0&plot={MARKUP}")
    for place in (ROW("STRING0"), "#devices li", "figcaption"):
        await page.shows(place, MARKUP)
    assert await page.evaluate("document.querySelectorAll('#plant img').length") == 0


async def test_clients_writes_events_and_the_wire(site, page):
    await page.visit(site.url)
    await site.ask("write", name="cutter.DINT1", value="42")
    _, modbus = await asyncio.open_connection("127.0.0.1", site.mapping["modbus"]["listen"])
    try:
        await page.click("[data-view=clients]")
        await page.shows("#clients article", "Modbus TCP", "1 client", "127.0.0.1")
    finally:
        modbus.close()
    await page.click("[data-view=writes]")
    await page.shows("#writes tr", "cutter.DINT1", "42", "cli:", "Good")
    await page.click("[data-view=events]")
    await page.shows("#events tr", "Online", "cutter")
    await page.click("[data-view=trace]")
    await page.shows("#trace tr", "sent", "at DINT[0]", "f0 ")
    await page.click("#pause")
    await page.click("#clear")
    await page.shows("#trace .empty")


async def test_the_trend_draws_the_recorded_past(site, page):
    for value in (900, 5):
        site.simulators["cutter"].set("REAL0", value)

        async def arrived(value=value):
            return (await site.api("values", tag="cutter.speed"))["rows"][0]["number"] == value

        await until(arrived)
    await page.visit(f"{site.url}#open=cutter")
    await page.shows(ROW("speed"))
    await page.evaluate(KEEP_CHARTS)
    await page.click(f"{ROW('speed')} input")
    await page.click(f"{ROW('DINT3')} input")
    await page.shows("figcaption", "cutter.speed", "5 m/min", "recorded")
    await page.shows("figcaption", "cutter.DINT3", "live only")
    await until(lambda: page.evaluate("charts[0].data[1].includes(900) && charts[0].scales.y.max >= 900"))
    site.simulators["cutter"].set("DINT3", 77)
    await until(lambda: page.evaluate("charts[1].data[1].includes(0) && charts[1].data[1].at(-1) === 77"))


async def test_a_device_that_goes_says_why_and_its_values_go(site, page):
    await page.visit(f"{site.url}#open=cutter")
    await page.shows(ROW("speed"), "Good")
    await site.simulators["cutter"].switch(Fault.VANISH, True)
    try:
        await page.shows("#devices li", "Offline", "Check that the adapter is plugged in")
        await page.shows(ROW("speed"), "—", "Bad (no communication)")
    finally:
        await site.simulators["cutter"].switch(Fault.VANISH, False)
    await page.shows("#devices li", "Online", "Last error")


async def test_a_page_whose_bridge_hangs_hides_its_values_and_comes_back(site, page):
    await page.visit(f"{site.url}#open=cutter&plot=cutter.speed")
    await page.shows(ROW("speed"), "Good")
    site.running.process.send_signal(signal.SIGSTOP)
    try:
        await page.shows("#lost", "No answer from the bridge since")
        assert set(await page.texts("#tree td.value, .reading")) == {"", "—"}
        assert set(await page.texts("#tree td.quality, #devices .state")) == {"", "Unknown"}
    finally:
        site.running.process.send_signal(signal.SIGCONT)
    await page.shows(ROW("speed"), "Good")
    assert await page.texts("#lost") == []


async def test_signing_in_and_out(site, page):
    UserFile(site.state).add("shift1", Role.VIEWER, "correct horse")
    await page.visit(f"{site.url}#open=cutter")
    await page.shows(ROW("speed"))
    site.mapping["web"]["login"] = "always"
    assert await site.reload()
    await page.type("[name=user]", "shift1")
    assert await page.texts("#tree") == []
    await page.type("[name=password]", "wrong")
    await page.click("#sign-in button")
    await page.shows("#refusal", "Wrong name or password")
    await page.type("[name=password]", "correct horse")
    await page.click("#sign-in button")
    await page.shows(ROW("speed"), "Good")
    await page.click("#sign-out")
    await page.shows("#sign-in")


async def test_a_hundred_thousand_tags_take_one_screen_of_rows(tmp_path, page):
    async with Site(tmp_path, devices=large_plant()) as site:
        await site.run()
        await page.visit(f"{site.url}#search=word*")
        await page.shows("#found", "101,898 tags found")
        await page.evaluate("document.querySelector('#scroller').scrollTop = 1e9")
        await page.shows("#tree tr", "pic5.WORD998.15", "Good")
        assert len(await page.texts("#tree tr")) < 40
        await page.type("#search", "word314.15")
        await page.shows("#tree tr", "pic0.WORD314.15")
        assert len(await page.texts("#tree tbody tr")) == 6


async def test_the_page_names_its_mapping_and_says_that_it_is_simulated_or_differs(page, tmp_path):
    site = Site(tmp_path)
    site.save()
    running = await Running.start(tmp_path / "log", "run", site.path, "--simulate", "--state", site.state.folder)
    try:
        await page.visit(site.url)
        shown = f"{site.path} · {hashlib.sha256(site.path.read_bytes()).hexdigest()[:12]}"
        site.path.write_text(site.path.read_text() + "# an edit\n")
        for text in (shown, "Simulation: every value is made up", "differs from the mapping in force"):
            await until(lambda text=text: page.evaluate(f"document.body.innerText.includes({json.dumps(text)})"))
        await page.send("Page.navigate", url="about:blank")
    finally:
        await running.stop()


async def test_a_standby_says_so(page, tmp_path, monkeypatch):
    pair = give_role(monkeypatch, HandSetRole(MARKUP, role.Role.ACTIVE))
    async with embedded(tmp_path) as site:
        await page.visit(site.url)
        await page.shows("#role", f"{MARKUP}: Active")
        await page.shows("#notice", "No standby is ready")
        pair.become(role.Role.STANDBY)
        await site.simulators["cutter"].switch(Fault.VANISH, True)
        await page.shows("#standby", "Standby (the test says so)", "takes no writes")
        await page.shows("#devices .state", "Standby")
        assert await page.evaluate("document.title") == "Standby · plant.yaml · fieldbridge"
