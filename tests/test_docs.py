"""What the docs show is true."""

import asyncio
import json
import re
import signal
from collections import Counter

import pytest

from bridge import plugins
from bridge.mapping.loader import load
from tests import guide
from tests.plant import ROOT, Running, fieldbridge, until

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
OTHER_PAGES = [ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md", ROOT / "certs/README.md"]
EXAMPLES = {
    f"{page.stem}-{number}": block
    for page in PAGES
    for number, block in enumerate(re.findall(r"^```yaml\n(version: 1\n.*?)^```", page.read_text(), re.M | re.S))
    if "\ndevices:" in block or "\nboards:" not in block
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_mapping_in_the_docs_has_no_mistakes(tmp_path, monkeypatch, name):
    for variable in re.findall(r"\$\{(\w+)\}", EXAMPLES[name]):
        monkeypatch.setenv(variable, "something")
    (tmp_path / "plant.yaml").write_text(EXAMPLES[name])
    assert load(tmp_path / "plant.yaml").warnings == []


@pytest.mark.parametrize("example", sorted((ROOT / "mappings").glob("*.yaml")), ids=lambda path: path.stem)
def test_an_example_mapping_has_no_mistakes(example):
    assert load(example).warnings == []


def test_each_driver_has_an_example_and_a_place_in_the_demo():
    devices = load(ROOT / "mappings/demo.yaml").devices.values()
    in_demo = {device.driver_name for device in devices if not device.derived}
    assert in_demo == set(plugins.names("drivers"))
    assert in_demo <= {path.stem for path in (ROOT / "mappings").glob("*.yaml")}


def prose(page):
    """The page without its code blocks, where `#` starts a comment and not a heading."""
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.M | re.S)


def anchors(page):
    """The anchors that GitHub gives to the page's headings. A repeated heading gets -1, -2 and so on."""
    seen = Counter()
    for heading in re.findall(r"^#{1,6} +(.+?) *$", prose(page), re.M):
        text = re.sub(r"\[(.*?)\]\(.*?\)", r"\1", heading)
        anchor = re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-")
        yield f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor
        seen[anchor] += 1


def broken_links(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


@pytest.mark.parametrize("page", [*PAGES, *OTHER_PAGES], ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_a_file_and_a_heading(page):
    assert list(broken_links(page)) == []


def test_broken_links_are_found(tmp_path):
    (tmp_path / "other.md").write_text("# A tag's `modbus` key\n## Keys\n## Keys\n```sh\n# comment\n```\n")
    good = ["other.md", "other.md#a-tags-modbus-key", "other.md#keys-1", "#here"]
    broken = ["gone.md", "other.md#here", "other.md#keys-2", "other.md#comment", "#keys"]
    (page := tmp_path / "page.md").write_text("# Here\n" + " ".join(f"[text]({link})" for link in good + broken))
    assert list(broken_links(page)) == broken


def test_the_readme_links_to_each_page():
    readme = (ROOT / "README.md").read_text()
    assert [page for page in PAGES if page.name != "README.md" and f"({page.relative_to(ROOT)})" not in readme] == []


async def test_the_guides_driver_works_as_an_installed_package(tmp_path):
    (tmp_path / "gauge.py").write_text(guide.FILES["gauge.py"])
    (metadata := tmp_path / "gauge-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: gauge\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text("[fieldbridge.drivers]\ngauge = gauge:GaugeDriver\n")
    requests = []

    async def gauge(reader, writer):
        try:
            while request := await reader.readline():
                requests.append(request)
                writer.write({b"P?\n": b"2.5\n", b"L?\n": b"8\n"}.get(request, b"OK\n"))
        except ConnectionResetError:
            pass
        finally:
            writer.close()

    async with await asyncio.start_server(gauge, "127.0.0.1", 0) as server:
        port = f"socket://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        device = {"driver": "gauge", "port": port, "writable": "limit", "timeout": "10s"}
        (tmp_path / "plant.yaml").write_text(json.dumps({"version": 1, "devices": {"g": device}}))
        state = "--state", tmp_path / "state"
        env = {"PYTHONPATH": str(tmp_path)}
        running = await Running.start(tmp_path / "log", "run", tmp_path / "plant.yaml", *state, env=env)
        try:
            await until(lambda: requests.count(b"L?\n") > 1)
            assert (await fieldbridge("read", "g.pressure", *state)).out.startswith("g.pressure  2.5 bar  Good")
            assert (await fieldbridge("write", "g.limit", "7", *state)).status == 0
            assert b"L=7.0\n" in requests
        finally:
            await running.stop(signal.SIGTERM)
