"""Looking at a plant in Chromium: the first screen, searching, trends, the trace, and a phone."""

import copy
import csv
import io
import time
from datetime import datetime

import pytest
import pytest_asyncio

from bridge.events import Event, EventKind
from bridge.simulation.simulator import Fault
from bridge.trace import Direction, TraceEntry
from bridge.values import DataType
from bridge.worker import messages as m
from northbound.web import trends
from tests.northbound.web.test_page import KEEP_CHARTS, ROW
from tests.northbound.web.website import WATCHED_CUTTER, embedded
from tests.plant import free_port, needs, until

pytestmark = [needs("chromium"), pytest.mark.asyncio(loop_scope="module")]
FORMULA = '=1+1;@A1,"x"'
CUT_CELLS = "[...document.querySelectorAll('#tree td.unit')].filter(cell => cell.scrollWidth > cell.clientWidth).length"


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def site(tmp_path_factory):
    cutter = copy.deepcopy(WATCHED_CUTTER) | {"timeout": "500ms"}
    cutter["tags"]["speed"] |= {"modbus": {"register": 100}, "history": True}
    cutter["tags"]["oven"] = {"address": "REAL1", "unit": "°C"}
    cutter["tags"]["mode"] = {"address": "DINT3", "states": {0: FORMULA}}
    cutter["tags"]["flow"] = {"address": "DINT4", "unit": "mmol/(m²·min)"}
    pic = {"driver": "comm900", "arrays": {"DINT": 30}, "scan": "1h", "timeout": "2s"}
    devices = {"cutter": cutter} | {f"press{n}": pic | {"port": f"/dev/ttyUSB{n}"} for n in range(1, 7)}
    devices["press6"] |= {"scan": "50ms", "baud": 9600, "simulation": {"pace": True}}
    async with embedded(tmp_path_factory.mktemp("views"), devices=devices, modbus={"listen": free_port()}) as site:
        yield site


async def test_the_first_screen_has_values_and_whole_units(site, page):
    await page.visit(site.url)
    await page.shows(ROW("speed"), "0", "m/min", "Good")
    await page.shows("#tree tr", "DINT5", "Good")
    await page.shows("#alarm-count", "No alarms")
    assert await page.evaluate(CUT_CELLS) == 0
    await page.click('#tree tr[data-name="press1"] .label')
    await page.shows('#tree tr[data-name="press1.DINT12"]')


async def test_a_search_finds_modbus_addresses_and_units(site, page):
    await page.visit(site.url)
    for word, name in (
        ("1:100", "speed"),
        ("°C", "oven"),
        ("40101", "speed"),
        ("℃", "oven"),
        ("1:100 (400101)", "speed"),
    ):
        await page.type("#search", word)

        async def found(name=name):
            return await page.texts("#tree .label") == [f"cutter.{name}"]

        await until(found, word)


async def test_a_phone_shows_values_at_once_and_never_scrolls_sideways(site, page):
    boxes = "[...document.querySelectorAll('html, #scroller, .sheet')]"
    too_wide = f"{boxes}.filter(e => e.scrollWidth > e.clientWidth).map(e => [e.id, e.scrollWidth])"
    await page.resize(390, 700)
    try:
        await page.visit(site.url)
        await page.shows(ROW("oven"), "°C", "Good")
        assert (await page.evaluate(f"document.querySelector('{ROW('oven')}').getBoundingClientRect().bottom")) < 500
        assert (len(await page.texts("#devices .name")), await page.evaluate(too_wide)) == (7, [])
        assert await page.evaluate(CUT_CELLS.replace("td.unit", "tr:not(.device) td")) == 0
        await page.click("#details")
        await page.shows("#devices li", "The cutter", "scan")
        for view in ("events", "trace"):
            await page.click(f"[data-view={view}]")
            await page.shows(f"#{view} tbody tr")
            assert await page.evaluate(too_wide) == []
        await page.evaluate("scrollTo(0, 1e4)")
        assert await page.evaluate(
            "scrollY > 0 && document.querySelector('#alarm-count').getBoundingClientRect().top >= 0"
        )
    finally:
        await page.resize(1440, 900)


async def test_a_fifth_plot_is_added_and_a_ninth_is_refused_in_words(site, page):
    await page.visit(f"{site.url}#search=cutter.dint&" + "&".join(f"plot=press1.DINT{n}" for n in range(4)))
    for n in range(4):
        await page.click(f"{ROW(f'DINT{n}')} input")
        await page.shows("figcaption", f"cutter.DINT{n}")
    await page.click(f"{ROW('DINT4')} input")
    await page.shows("#trend-note", "holds 8 tags", "cutter.DINT4")
    captions = await page.texts("figcaption")
    assert (len(captions), "press1.DINT0" in captions[0]) == (8, True)


async def test_a_trend_is_overlaid_zoomed_fixed_and_saved(site, page, tmp_path, monkeypatch):
    monkeypatch.setattr(trends, "PAGE", 2)
    for value in (900, -2.5, 0.1, 5):
        site.simulators["cutter"].set("REAL0", value)
        await site.shows("cutter.speed", pytest.approx(value))
    await page.visit(f"{site.url}#plot=cutter.speed&plot=cutter.mode")
    await page.shows("figcaption", "cutter.mode", FORMULA)
    await page.evaluate(KEEP_CHARTS)
    await page.click("#overlay")
    await until(lambda: page.evaluate("charts[0]?.data[1].includes(900) && charts[0].data[2].includes(0)"))
    assert len(await page.texts("#plots figure")) == 1

    rows = list(csv.DictReader(io.StringIO(await page.download("#save-trend", tmp_path))))
    speeds = [row for row in rows if row["tag"] == "cutter.speed" and row["quality"] == "Good"]
    assert [row["value"] for row in speeds] == ["0.0", "900.0", "-2.5", "0.1", "5.0"]
    assert abs(datetime.fromisoformat(speeds[-1]["time"]).timestamp() - site.tag("cutter.speed").source_time) < 1
    assert [row["state"] for row in rows if row["tag"] == "cutter.mode"] == ["'=1+1;'@A1,\"x\""]

    width = "charts[0].scales.x.max - charts[0].scales.x.min"
    await page.drag(".u-over", 200)
    await until(lambda: page.evaluate(f"{width} > 30 && {width} < 100"))
    await page.choose("#from", "2001-02-03T04:05:06")
    await page.choose("#to", datetime.fromtimestamp(time.time() + 86400).astimezone().strftime("%Y-%m-%dT00:00:01"))
    start = datetime(2001, 2, 3, 4, 5, 6).astimezone().timestamp()
    await until(lambda: page.evaluate(f"charts[0].scales.x.min == {start} && charts[0].data[1].includes(900)"))
    await page.click("#live")
    await until(lambda: page.evaluate(f"Math.round({width}) == 300"))


async def test_the_card_says_that_a_scan_overruns_until_it_no_longer_does(site, page):
    await page.visit(site.url)
    await page.shows("#devices li", "press6", "Overrunning", "the scan overruns", "`scan` is 50 ms")
    await page.shows("#summary", "1 overrunning")
    site.mapping["devices"]["press6"]["scan"] = "1h"
    assert await site.reload()
    await page.shows("#devices li", "press6", "Online")


async def test_the_trace_is_filtered_paused_and_saved_and_shows_silence(site, page, tmp_path):
    await page.visit(f"{site.url}#view=trace")
    await page.shows("#trace tr", "received")
    await page.type("#trace-filter", "-received")
    await site.simulators["cutter"].switch(Fault.SILENT, True)
    try:
        await page.shows("#trace tr.note .uncertain", "no answer", "within 500 ms")
    finally:
        await site.simulators["cutter"].switch(Fault.SILENT, False)
    device = site.bridge.devices["cutter"]
    device.handle(m.Traced(device.run, TraceEntry(time.time(), Direction.NOTE, b"", "<b>two\nlines\x1b[2J")))
    await page.shows("#trace tr", "<b>two")
    await page.click("#pause")
    shown = await page.texts("#trace tbody tr")
    device.handle(m.Traced(device.run, TraceEntry(time.time(), Direction.NOTE, b"", "during the pause")))
    page.requested.clear()
    await until(lambda: sum("api/trace" in url for url in page.requested) >= 2)
    assert await page.texts("#trace tbody tr") == shown
    lines = (await page.download("#save-trace", tmp_path)).splitlines()
    assert {line.split()[3] for line in lines} == {"tx", "note"}
    assert len(lines) == len(shown)
    assert any(line.endswith(r"note <b>two\u{a}lines\u{1b}[2J") for line in lines)
    await page.click("#pause")
    await page.shows("#trace tr", "during the pause")


async def test_the_list_of_writes_takes_any_old_value(site, page):
    for old in ((DataType.BYTES, b"\xff\x01"), (DataType.FLOAT32, float("nan"))):
        site.bridge.events.publish(Event(EventKind.WRITE, "cutter.gone", old_value=old))
    await page.visit(f"{site.url}#view=writes")
    await page.shows("#writes tbody", "ff 01", "nan")
