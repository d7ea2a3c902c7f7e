"""Runs the commands of docs/tutorial.md, with the simulator's port and free TCP ports in place of the usual ones."""

import os
import re
from pathlib import Path

import pytest
from asyncua import ua

from tests.northbound.opcua.client import connect, shows
from tests.plant import COMMAND, ROOT, Running, execute, free_port, needs, until


def commands():
    for block in re.findall(r"^```sh\n(.*?)^```", (ROOT / "docs/tutorial.md").read_text(), re.M | re.S):
        yield from re.findall(r"^cat .*?^END$|^[^\n]+", block, re.M | re.S)


@needs("mbpoll")
async def test_from_cable_to_hmi(make_plant, tmp_path, monkeypatch):
    plant = await make_plant((ROOT / "mappings/comm900.yaml").read_text())
    ports = {usual: str(free_port()) for usual in ("4840", "5020", "8080")}
    plant.mapping["opcua"]["listen"] = f"127.0.0.1:{ports['4840']}"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(COMMAND).parent}{os.pathsep}{os.environ['PATH']}")
    mapping, running, shown = tmp_path / "plant.yaml", None, {}

    def here(text):
        text = re.sub(rf"\b({'|'.join(ports)})\b", lambda found: ports[found[0]], text)
        return text.replace("/dev/ttyUSB0", plant.pointers["cutter"]["port"])

    async def succeeds(command):
        shown[command] = result = await execute("sh", "-c", here(command))
        return result.status == 0

    try:
        for command in commands():
            if command.startswith("export "):
                monkeypatch.setenv(*command.split()[1].split("="))
            elif command.endswith("&"):
                mapping.write_text(here(mapping.read_text()))
                running = await Running.start(tmp_path / "log", *command.split()[1:-1])
            else:
                before, reloads = mapping.exists() and mapping.read_text(), running and len(running.logged("reload"))
                await until(lambda c=command: succeeds(c), lambda c=command: f"{c}: {shown[c]}")
                if running and mapping.read_text() != before:
                    (entry,) = await until(lambda r=running, n=reloads: r.logged("reload")[n:])
                    assert entry["level"] == "info", entry
            if command.startswith("mbpoll"):
                assert re.search(r"\[100\]:\s+42\.5", shown[command].out)
                async with connect(plant) as client:
                    await shows(client, "cutter.feed_length", 42.5)
        assert plant.simulators["cutter"].get("DINT5") == 4250
        assert "ns=2;s=cutter.feed_length" in (tmp_path / "tags.csv").read_text()
        with pytest.raises(ua.UaError):
            async with connect(plant):
                pass
    finally:
        if running:
            await running.stop()
