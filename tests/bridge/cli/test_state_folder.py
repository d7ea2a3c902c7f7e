"""Each command finds the bridge's state folder where it can, names it, and never guesses between two bridges."""

import os
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

from bridge.cli import state_choice
from bridge.cli.known_bridges import KnownBridge
from bridge.cli.options import state_option
from bridge.control import protocol
from bridge.errors import UserError
from bridge.storage.folder import State, default_folder
from tests.northbound.modbus.rig import pic, section
from tests.plant import fieldbridge, until

PASSWORD = b"a long password\n"
SERVICE_USER = 54321


async def test_commands_without_state_reach_the_bridge_and_name_its_folder(make_plant, tmp_path):
    device = pic(expose="listed", tags={"gone": "INT0", "stays": {"address": "INT1", "access": "rw"}})
    plant = await make_plant({"modbus": section(), "devices": {"pic": device}})
    folder = str(plant.state.folder)
    status, out, error = await plant.command("user", "add", "bob", "--role", "engineer", "--replace", stdin=PASSWORD)
    assert (status, out) == (0, "bob is an engineer.\n")
    assert "had no user bob to replace" in error
    assert f"warning: no bridge has run with the state folder {folder}" in error

    running = await plant.run()
    del plant.mapping["devices"]["pic"]["tags"]["gone"]
    assert await plant.reload()
    await until(lambda: running.logged("online"))
    other_user = {"XDG_STATE_HOME": str(tmp_path / "other")}
    listed = await fieldbridge("tags", plant.path.name, "--format", "csv", cwd=plant.folder, env=other_user)
    assert "pic.stays,1,register,2401," in listed.out
    assert f"State folder: {folder} (running" in listed.err

    status, out, error = await fieldbridge("user", "add", "bob", "--replace", stdin=PASSWORD)
    assert (status, out, error) == (0, "bob is a viewer.\n", f"State folder: {folder} (running, {plant.path}).\n")
    assert await plant.command("user", "list") == (0, "bob  viewer\n", "")
    assert (await fieldbridge("write", "pic.stays", "5")).out == "pic.stays: written\n"
    mistyped = await fieldbridge("tags", plant.path, "--state", tmp_path / "stat")
    assert mistyped.status == 0
    assert f"no bridge has run with the state folder {tmp_path / 'stat'}. To use another" in mistyped.err
    assert folder in mistyped.err

    await plant.stop()
    (plant.state.folder / "modbus.json").write_text("")
    status, _, error = await fieldbridge("run", plant.path)
    assert (status, f"{folder}/modbus.json is damaged" in error) == (2, True)
    assert not default_folder().exists()


A, B = Path("/plants/a.yaml"), Path("/plants/b.yaml")


def bridge(folder, *mappings, **facts):
    usual = {"default": default_folder(), "demo": default_folder(simulated=True)}
    return KnownBridge(usual.get(folder, Path("/state", folder)), mappings, **facts)


def name_of(found):
    return found.folder.name if found else "default"


def test_the_choice_for_a_mapping():
    def chosen(*bridges, **options):
        return name_of(state_choice.for_mapping(list(bridges), A, **options))

    assert chosen(bridge("a", A), bridge("b", B, running=True)) == "a"
    assert chosen(bridge("default", A), bridge("a", A, running=True)) == "a"
    assert chosen(bridge("default", B), bridge("a", A)) == "a"
    assert chosen(bridge("default", A, B), bridge("trial", A)) == "default"
    assert chosen(bridge("default"), bridge("trial", A)) == "default"
    assert chosen(bridge("one", A), bridge("two", A)) == "default"
    assert chosen(bridge("a", A), bridge("trial", A, simulated=True, running=True)) == "a"
    assert chosen(bridge("a", A), bridge("trial", A, simulated=True), simulate=True) == "trial"
    assert chosen(bridge("demo", A, simulated=True, running=True)) == "default"


def test_run_keeps_to_a_default_folder_that_exists():
    trial = bridge("trial", A)
    assert name_of(state_choice.for_run([trial], A)) == "trial"
    assert name_of(state_choice.for_run([bridge("trial", A, simulated=True)], A)) == "default"
    default_folder().mkdir(parents=True)
    for known in ([trial], [bridge("default", B), trial], [bridge("default"), bridge("twin", A, running=True)]):
        assert name_of(state_choice.for_run(known, A)) == "default"


def test_the_choice_without_a_mapping_and_for_a_command_that_acts_on_equipment():
    def chosen(*bridges):
        return [name_of(state_choice.without_mapping(list(bridges), strict=strict)) for strict in (False, True)]

    assert chosen(bridge("a", A)) == ["a", "a"]
    assert chosen(bridge("a", A), bridge("b", B, running=True)) == ["b", "default"]
    assert chosen(bridge("default", A), bridge("a", A, running=True)) == ["a", "a"]
    assert chosen(bridge("default", A), bridge("b", B, running=True)) == ["default", "default"]
    assert chosen(bridge("a", A, running=True), bridge("b", B, running=True)) == ["default", "default"]
    assert chosen(bridge("demo", A, simulated=True, running=True)) == ["default", "default"]


async def test_a_run_as_root_leaves_every_file_to_the_folders_owner(make_plant):
    """Only root can give a folder away, so for another user this shows no more than that the files are made."""
    owner = SERVICE_USER if os.geteuid() == 0 else os.geteuid()
    sections = {
        "modbus": section(),
        "history": {"tags": ["*"], "min_free": 0},
        "opcua": {"listen": section()["listen"]},
    }
    plant = await make_plant({**sections, "devices": {"pic": pic(arrays={"INT": 1})}})
    plant.state.create()
    os.chown(plant.state.folder, owner, -1)
    await plant.run()
    assert await plant.reload()
    expected = ["audit/audit.jsonl", "history/history.sqlite-wal", "certs", "control.sock", "lock", "modbus.json"]
    await until(lambda: all((plant.state.folder / name).exists() for name in expected))

    def of_root():
        return [path for path in plant.state.folder.rglob("*") if path.lstat().st_uid != owner]

    await until(lambda: not of_root(), of_root)  # while it runs, so also after a crash
    await plant.stop()
    assert not of_root()


def test_a_file_that_root_left_gets_the_command_that_gives_it_back(tmp_path, monkeypatch):
    def refuse(path, *_):
        raise PermissionError(13, "Permission denied", str(path))

    (tmp_path / "lock").touch()
    monkeypatch.setattr(os, "geteuid", lambda: SERVICE_USER)
    monkeypatch.setattr(os, "access", lambda path, mode: Path(path).name != "lock")
    monkeypatch.setattr(Path, "open", refuse)
    with pytest.raises(UserError) as error:
        State(tmp_path).lock()
    assert f"`chown -R {SERVICE_USER}: {tmp_path}`" in str(error.value)
    assert "--state" not in str(error.value)


@pytest.mark.parametrize("bridge_starts", [False, True])
def test_an_unused_folder_gets_no_warning_if_its_first_bridge_starts_during_the_command(tmp_path, bridge_starts):
    @click.command()
    @state_option
    def wait(state):
        if bridge_starts:
            (state.folder / protocol.NAME).touch()

    result = CliRunner().invoke(wait, ["--state", str(tmp_path)], catch_exceptions=False)
    assert ("no bridge has run" in result.output) is not bridge_starts
