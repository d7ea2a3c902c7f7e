"""Both drivers in a whole bridge, with programs that we did not write."""

import asyncio
import signal

import psutil
import pytest

from bridge.values import Quality, Verdict
from tests.northbound.opcua import client as opcua
from tests.plant import execute, needs, until

PATIENT = {"scan": "100ms", "cycle": "20ms", "timeout": "3s", "writable": ["*"], "simulation": {"watchdog": "30s"}}
SERIAL = {"driver": "mesa-lbp", "port": "/dev/ttyUSB0", **PATIENT}
CARD = {"driver": "mesa-hostmot2", "host": "127.0.0.1", "watchdog": "20s", **PATIENT}


async def test_volts_over_opc_ua_a_backup_and_a_clean_stop(make_plant, tmp_path):
    plant = await make_plant({"opcua": opcua.section(), "devices": {"serial": SERIAL, "card": CARD}})
    await plant.run()
    remotes = {"serial": plant.simulators["serial"].remote, "card.ch0": plant.simulators["card"].remotes[0]}
    async with opcua.connect(plant) as client:
        for name in remotes:
            await opcua.shows(client, f"{name}.fieldvoltage", pytest.approx(24, abs=0.001))
        file = tmp_path / "card.yaml"
        assert (await plant.command("backup", "card", file)).status == 0
        assert "ch0.remote.unit: 385876104" in file.read_text()
        file.write_text(file.read_text().replace("nvwatchdogtimeout: 30000", "nvwatchdogtimeout: 40000"))
        restored = await plant.command("restore", "card", file, "--yes")
        assert remotes["card.ch0"].get("param.nvwatchdogtimeout") == 40_000, restored

        for name, remote in remotes.items():
            assert await opcua.write(client, f"{name}.analogena2", True) == "Good"
            for volts, raw in (5.0, 2047), (0.0, 0), (-10.0, -4096):
                assert await opcua.write(client, f"{name}.analogout2", volts) == "Good"
                assert [remote.get(f"analogout{n}.raw") for n in range(6)] == [0, 0, raw, 0, 0, 0]
                await opcua.shows(client, f"{name}.analogout2", volts)
            assert await opcua.write(client, f"{name}.analogout2", 10.01) == "BadOutOfRange"
            assert remote.get("analogout2.terminal") == -10
    await plant.stop()
    for remote in remotes.values():
        assert [remote.get(name) for name in ("analogout2", "analogena2", "watchdog.bites")] == [0, False, 0]


async def test_32_remotes_run_on_one_card_and_are_remembered(make_plant):
    simulation = {"watchdog": "30s", "remotes": {7: "7i90", 12: "stmbl"}}
    channels = {"0-11": {}, "12": {"watchdog": "30s"}, "13-31": {}}
    plant = await make_plant({"devices": {"d": {**CARD, "channels": channels, "scan": "1s", "simulation": simulation}}})
    simulator = plant.simulators["d"]
    analog = [n for n in range(32) if n not in (7, 12)]
    for n in analog:
        simulator.set(f"ch{n}.fieldvoltage", n)
    await plant.embed()
    for n in range(32):
        await plant.shows(f"d.ch{n}.online", True)
    wanted = {f"ch{n}.analogout{n % 6}": n / 4 for n in analog} | {"ch7.p3-out": 0x800001, "ch12.vel_cmd": -1.5}
    assert all(outcome.ok for outcome in await asyncio.gather(*(plant.write(f"d.{a}", v) for a, v in wanted.items())))
    assert {address: simulator.get(address) for address in wanted} == pytest.approx(wanted, abs=0.003)
    for n in analog:
        await plant.shows(f"d.ch{n}.fieldvoltage", pytest.approx(n, abs=0.001))
    assert simulator.get("watchdog.bites") == simulator.ethernet.errors == 0
    assert not any(port.misuses for port in simulator.fpga.ports)

    await plant.stop()
    await simulator.stop()
    await plant.embed()
    assert plant.tag("d.ch12.vel_cmd").quality.is_bad
    assert plant.tag("d.ch31.analogout5").spec.range == (-10, 10)


async def test_a_real_bite_when_the_worker_stands_still(make_plant):
    plant = await make_plant({"devices": {"serial": SERIAL, "card": CARD}})
    bridge = await plant.embed()
    remotes = {"serial": plant.simulators["serial"].remote, "card.ch0": plant.simulators["card"].remotes[0]}
    for name in remotes:
        await plant.shows(f"{name}.analogout0", 0)
        assert (await plant.write(f"{name}.analogout0", 5.0)).ok
    (supervisor,) = bridge.workers.values()
    worker = psutil.Process(supervisor.pid)
    worker.send_signal(signal.SIGSTOP)
    try:
        for remote in remotes.values():
            remote.watchdog = 0.05
            await until(lambda remote=remote: remote.get("watchdog.bites"))
            remote.watchdog = 30
        writes = [plant.write(f"{name}.analogout1", 2.0) for name in remotes]
    finally:
        worker.send_signal(signal.SIGCONT)
    # A timeout where the first frame's reply was slow, so that the frame was sent again.
    assert {outcome.verdict for outcome in await asyncio.gather(*writes)} <= {Verdict.DEVICE_FAILURE, Verdict.TIMEOUT}
    for name, remote in remotes.items():
        await plant.shows(f"{name}.remote.watchdog_bites", 1)
        await plant.shows(f"{name}.fault.watchdog", False)
        assert plant.tag(f"{name}.remote.outputs_dropped").value is True
        assert "watchdog has bitten" in plant.bridge.devices[name.split(".")[0]].last_error
        assert (await plant.shows(f"{name}.analogout0", 0)).quality is Quality.GOOD
        assert (remote.get("analogout0"), remote.get("analogout1")) == (0, 0)
        assert remote.get("watchdog.longest_gap") > 0.05
        assert (await plant.write(f"{name}.analogout1", 2.0)).ok


async def test_a_reload_with_other_scan_rates_keeps_the_outputs(make_plant):
    slow = {"parameter_scan": "1h"}
    plant = await make_plant({"devices": {"serial": SERIAL | slow, "card": CARD | slow}})
    await plant.embed()
    remotes = {"serial": plant.simulators["serial"].remote, "card.ch0": plant.simulators["card"].remotes[0]}
    for name in remotes:
        await plant.shows(f"{name}.analogout0", 0)
        assert (await plant.write(f"{name}.analogout0", 5.0)).ok
    for device in plant.mapping["devices"].values():
        device |= {"scan": "50ms", "parameter_scan": "100ms"}
    assert await plant.reload()
    for revision in 15, 16:
        remotes["serial"].set("param.swrevision", revision)
        await plant.shows("serial.param.swrevision", revision)
    for name, remote in remotes.items():
        remote.set("fieldvoltage", 12.0)
        await plant.shows(f"{name}.fieldvoltage", pytest.approx(12, abs=0.001))
        assert remote.get("analogout0.raw") == 2047


@needs("mesaflash")
async def test_mesaflash_lists_the_card_and_its_remote(make_rig):
    simulator = (await make_rig("ethernet", None, simulation={"port": 27181, "watchdog": "50ms"})).simulator

    async def mesaflash(*arguments):
        async def listed():  # it gives the first reply 2 ms, and then sees no card
            done = await execute("timeout", 40, "mesaflash", "--device", "ETHER", "--addr", "127.0.0.1", *arguments)
            return done.status == 0 and done.out

        return " ".join((await until(listed, f"mesaflash {arguments}")).split())

    card = await mesaflash("--readhmid")
    for text in "BoardName : MESA7I92", "Module: SSerial There are 1", "BaseAddress: 5B00", "Module: WatchDog":
        assert text in card
    remote = await mesaflash("--sserial", "--verbose")
    for text in "SSLBP Version: 1.43", "SSLBP Baud Rate: 2500000", "channel 0: 7I83", "NVWatchDogTimeout = 50ms":
        assert text in remote
    # mesaflash leaves out the module's base when it fetches the PTOC pointer, so a true card shows it no process data.
    simulator.fpga.aliases[0x500] = simulator.fpga.port_registers[0].interface[2]
    process = await mesaflash("--sserial", "--verbose")
    assert "AnalogOut5 [13 bits SIGNED OUT | UNIT: Volts | RANGE: -10.00 - 10.00 | ADDR: 080A]" in process
    assert process.count(" DATA ") == 13
