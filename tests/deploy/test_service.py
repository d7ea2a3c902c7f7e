"""What systemd, Docker and Kubernetes rely on, through the installed command."""

import asyncio
import shutil
import signal
import socket

import pytest
import yaml

from tests.plant import Running, fieldbridge, until

CUTTER = {"driver": "comm900", "port": "/dev/ttyUSB0", "timeout": "2s", "arrays": {"DINT": 4}}


class Systemd(asyncio.DatagramProtocol):
    def __init__(self):
        self.heard = []

    def datagram_received(self, data, _address):
        self.heard.append(data.decode().partition("\n")[0])

    def states(self):
        return [message for message in self.heard if message != "WATCHDOG=1"]


async def test_systemd_hears_of_readiness_life_reloads_and_the_end(make_plant):
    plant, address = await make_plant({"devices": {"cutter": CUTTER}}), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    address.bind("")  # an abstract name of the kernel's choosing
    transport, systemd = await asyncio.get_running_loop().create_datagram_endpoint(Systemd, sock=address)
    try:
        running = await plant.run(env={"NOTIFY_SOCKET": "@" + address.getsockname()[1:].decode()})
        await until(lambda: systemd.heard.count("WATCHDOG=1") >= 2)
        assert systemd.heard[0] == "READY=1"
        assert await plant.reload()
        await until(lambda: len(systemd.states()) == 3)
        assert await running.stop(signal.SIGTERM) == 0
        await until(lambda: systemd.states() == ["READY=1", "RELOADING=1", "READY=1", "STOPPING=1"])
    finally:
        transport.close()


def project(folder, revision, mapping):
    """Lay a ConfigMap out as the kubelet does: a new folder, and one link swapped."""
    (folder / f"..{revision}").mkdir(parents=True)
    (folder / f"..{revision}/plant.yaml").write_text(yaml.safe_dump(mapping))
    (folder / "..data_tmp").symlink_to(f"..{revision}")
    (folder / "..data_tmp").replace(folder / "..data")
    if revision:
        shutil.rmtree(folder / f"..{revision - 1}")
    else:
        (folder / "plant.yaml").symlink_to("..data/plant.yaml")


async def test_as_in_a_pod_a_changed_config_map_is_reloaded_and_the_health_check_follows(make_plant, tmp_path):
    plant, folder = await make_plant({"devices": {"cutter": CUTTER}}), tmp_path / "etc"
    environment = {"FIELDBRIDGE_STATE": str(plant.state.folder)}
    project(folder, 0, plant.mapping)
    running = plant.running = await Running.start(
        tmp_path / "log", "run", folder / "plant.yaml", "--watch", env=environment
    )
    for revision, address in enumerate(["DINT9", "DINT3"], 1):
        plant.mapping["devices"]["cutter"]["tags"] = {"pieces": address}
        project(folder, revision, plant.mapping)
        await until(lambda revision=revision: len(running.logged("reload")) == revision)
    assert [entry["level"] for entry in running.logged("reload")] == ["warning", "info"]
    assert (await plant.ask("read", names=["cutter.pieces"]))["tags"][0]["type"] == "int32"
    assert await fieldbridge("health", env=environment) == (0, "ok\n", "")
    await plant.stop()
    assert (await fieldbridge("health", env=environment)).status == 1


LOOP = {
    "driver": "group3-loop",
    "dualport": {"file": "/dev/uio0"},
    "timeout": "2s",
    "boards": [{"di": 0, "board": 1, "type": "C", "range": [-10, 10]}],
}


@pytest.mark.parametrize("shared", ["state folder", "serial port", "dualport"])
async def test_a_second_bridge_says_what_is_taken_and_stops(make_plant, tmp_path, shared):
    plant = await make_plant({"devices": {"machine": LOOP if shared == "dualport" else CUTTER}})
    await plant.embed()
    await plant.shows("machine._status.online", True)
    state = plant.state.folder if shared == "state folder" else tmp_path / "second"
    status, _, error = await fieldbridge("run", plant.path, "--state", state)
    last_line = error.splitlines()[-1]
    assert status == 1
    assert "another bridge" in last_line
    assert str(state if shared == "state folder" else plant.folder / "simulators") in last_line
    await plant.shows("machine._status.online", True)
