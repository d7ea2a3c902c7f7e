"""backup, restore and terminal, with DNA modules."""

import asyncio
import os
import re

import pytest

from tests.plant import COMMAND, until

MAGNETS = {
    "driver": "group3-dna",
    "can": {"interface": "slcan", "channel": "/dev/ttyACM0", "bitrate": 500000},
    "timeout": "2s",
    "mac_check": "10ms",
    "modules": {5: {}, 6: {}},
    "writable": ["mac5.param.*", "mac5.terminal"],
}
GAIN, SCALE = "mac5.param.82", "mac5.param.62"


@pytest.fixture
async def plant(make_plant):
    plant = await make_plant({"devices": {"magnets": MAGNETS}})
    running = await plant.run()
    await until(lambda: {"magnets.mac5", "magnets.mac6"} <= {entry["subject"] for entry in running.logged("online")})
    return plant


async def test_restore_shows_asks_and_writes_only_the_differences(plant, tmp_path):
    modules, file = plant.simulators["magnets"], tmp_path / "magnets.yaml"
    modules.set(GAIN, 0.1)  # since the last slow scan, so it must be read anew
    assert (await plant.command("backup", "magnets", file)).status == 0
    assert f"      {GAIN}: 0.1  # PID: proportional term\n" in file.read_text()
    assert "exists" in (await plant.command("backup", "magnets", file)).err
    modules.set(GAIN, 2.0)
    modules.set(SCALE, 1.01)
    modules.taken.clear()
    file.write_bytes(file.read_text().replace("\n", "\r\n").encode("utf-16"))

    declined = await plant.command("restore", "magnets", file, stdin=b"n\n")
    assert re.search(rf"{GAIN} +2.0 +0.1 ", declined.out)
    assert (declined.status, list(modules.taken)) == (1, [])
    accepted = await plant.command("restore", "magnets", file, stdin=b"y\n")
    assert accepted.out.endswith("2 settings written and read back.\n"), accepted
    assert (modules.get(GAIN), modules.get(SCALE)) == (pytest.approx(0.1), 1.0)


async def test_restore_writes_nothing_while_anything_is_in_the_way(plant, tmp_path):
    modules, file = plant.simulators["magnets"], tmp_path / "magnets.yaml"
    await plant.command("backup", "magnets", file)
    saved = file.read_text().replace(f"{GAIN}: 1.0", f"{GAIN}: 3").replace(f"{SCALE}: 1.0", f"{SCALE}: 1.02")
    foreign = saved.replace("mac5.param.13: 4705", "mac5.param.13: 1234")
    obstacles = {
        "another board's calibration: mac5.param.13 was 1234, and is 4705": foreign,
        "mac6.param.82 is read-only": saved.replace("mac6.param.82: 1.0", "mac6.param.82: 2"),
        "not of a group3-dna device": saved.replace("driver: group3-dna", "driver: mesa-lbp"),
        "'1,5' is not a value of type float32": saved.replace("mac5.param.83: 0.0", "mac5.param.83: 1,5"),
    }
    for words, text in obstacles.items():
        file.write_text(text)
        refused = await plant.command("restore", "magnets", file, "--yes")
        assert (refused.status, list(modules.taken)) == (1, [])
        assert words in refused.err
    file.write_text(foreign)
    assert (await plant.command("restore", "magnets", file, "--yes", "--skip-calibration")).status == 0
    assert (modules.get(GAIN), modules.get(SCALE)) == (3.0, 1.0)


async def test_a_backup_with_holes_is_not_written(plant, tmp_path):
    plant.simulators["magnets"].switch_station("mac6", False)
    failed = await plant.command("backup", "magnets", tmp_path / "b.yaml")
    assert (failed.status, (tmp_path / "b.yaml").exists()) == (1, False)
    assert "cannot be read, first mac6." in failed.err
    assert (await plant.command("backup", "magnets", tmp_path / "b.yaml", "--only", "mac5")).status == 0


async def test_a_terminal_has_its_stream_to_itself_and_sends_only_where_allowed(plant):
    ours, theirs = os.openpty()
    screen, loop = bytearray(), asyncio.get_running_loop()
    loop.add_reader(ours, lambda: screen.extend(os.read(ours, 4096)))
    arguments = "terminal", "magnets", "MAC5.terminal", "--state", plant.state.folder
    process = await asyncio.create_subprocess_exec(COMMAND, *arguments, stdin=theirs, stdout=theirs, stderr=theirs)
    try:
        await until(lambda: b"Main Menu" in screen, lambda: screen)
        assert "somebody else is attached" in (await plant.command("terminal", "magnets", "mac5.terminal")).err
        screen.clear()
        os.write(ours, b"\r")
        await until(lambda: b"Main Menu" in screen, lambda: screen)
        os.write(ours, b"\x1d")
        assert await asyncio.wait_for(process.wait(), 30) == 0
    finally:
        loop.remove_reader(ours)
        os.close(ours)
        os.close(theirs)
        await process.wait()
    refused = await plant.command("terminal", "magnets", "mac6.terminal", stdin=b"S")
    assert refused.status == 1
    assert "`writable` does not match mac6.terminal" in refused.err
