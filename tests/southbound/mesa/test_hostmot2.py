"""What only the driver of a card has to cope with."""

import asyncio
import dataclasses
import math

import pytest

from bridge.driver import Reading
from bridge.errors import InUse, Refused, Unreachable, UserError
from bridge.mapping.validation import from_keys
from bridge.values import Quality
from southbound.mesa.codec import Memory, Put, Special, Transfer, put
from southbound.mesa.descriptors import Item, ItemType
from southbound.mesa.hostmot2.bus import resource_file
from southbound.mesa.hostmot2.registers import Io, Order, word
from southbound.mesa.hostmot2.settings import HostMot2Settings
from southbound.mesa.hostmot2.survey import survey
from southbound.mesa.watchdog import MODELS
from tests.plant import until
from tests.southbound.mesa.rig import IN, OUT, SMALL


@pytest.fixture
async def pair(make_rig):
    """Two remotes on one port, with an output of the first on."""
    rig = await (await make_rig("ethernet", channels=[0, 3])).open()
    await rig.write("ch0.o", 5.0)
    return rig


def undisturbed(rig):
    """The first remote has been sent nothing but its one value, and the card no command out of turn."""
    taken = [entry.address for entry in rig.simulator.taken if entry.address.startswith("ch0.")]
    misuses = sum(port.misuses for port in rig.simulator.fpga.ports)
    return (taken, rig.remote.get("o.raw"), misuses, "ch0" in rig.host.lost) == (["ch0.o"], 2047, 0, False)


async def unplug(rig, station):
    rig.driver.channels[station].state.watchdog = MODELS["7I.."]
    rig.simulator.switch_station(station, False)
    async with rig.cycling():
        await until(lambda: station in rig.host.lost)


async def test_one_channel_is_lost_and_recovered_while_its_neighbour_runs(pair):
    await pair.write("ch3.o", 2.0)
    await unplug(pair, "ch3")
    assert "ch3: no remote answers. Check its cable" in pair.host.lost["ch3"]
    with pytest.raises(Unreachable, match="no remote answers"):
        await pair.driver.open_station("ch3")
    assert [await pair.read(f"ch{n}.cs.timeout") for n in (0, 3)] == [False, True]
    pair.simulator.switch_station("ch3", True)
    await pair.driver.open_station("ch3")
    assert await pair.read("ch3.o") == pair.simulator.get("ch3.o") == 0
    assert await pair.read("ch3.param.gain") == Reading(0, Quality.UNCERTAIN), "it may have changed while away"
    pair.simulator.set("ch3.fault.watchdog", True)
    await pair.shows("ch3.remote.watchdog_bites", 1)
    await pair.shows("ch3.i", 0.0)
    assert undisturbed(pair)


async def test_what_a_start_leaves_in_the_registers_is_not_taken_for_inputs(pair):
    pair.simulator.set("ch3.i", 7)
    (block,) = pair.driver.plan([pair.point("ch3.i")])
    for _ in range(5):
        pair.driver.channels["ch3"].listen()
        await pair.driver.open_station("ch3")
        async with pair.cycling():
            assert await pair.driver.read(block) == [7]


async def test_a_new_remote_waits_until_its_port_may_stop(pair):
    await unplug(pair, "ch3")
    pair.plug_in(SMALL, 99, channel=3)
    pair.simulator.switch_station("ch3", True)
    with pytest.raises(Refused, match=r"ch3: a TINY .*0x00000063 is new here.* outputs of ch0 to zero"):
        await pair.driver.open_station("ch3")
    with pytest.raises(Refused, match="outputs of ch0 to zero"):
        await pair.write("ch0.param.gain", 1)
    assert undisturbed(pair)
    await pair.write("ch0.o", 0.0)
    await pair.driver.open_station("ch3")
    assert await pair.read("ch3.remote.unit") == pair.host.known["ch3"]["unit"] == 99
    await pair.write("ch0.o", 1.0)
    assert not pair.simulator.fpga.ports[0].misuses


async def test_a_replacement_with_more_inputs_has_them_all_read(make_rig):
    rig = await (await make_rig("ethernet")).open()
    await rig.shows("i", 0.0)
    wider = dataclasses.replace(SMALL, modes=[[Item(f"i{n}", 32, ItemType.STREAM, IN) for n in range(3)]])
    rig.plug_in(wider, 99).set("i2", 5)
    await rig.driver.open_station("ch0")
    assert await rig.read("i2") == 5


async def test_a_remembered_remote_joins_a_running_port_where_the_mapping_allows_it(make_rig):
    rig = await (await make_rig("ethernet", channels=[0, 3])).open()
    await rig.driver.close()
    rig.driver = rig.new_driver(identify_first=False)
    rig.simulator.switch_station("ch3", False)
    await (await rig.open()).write("ch0.o", 5.0)
    rig.simulator.switch_station("ch3", True)
    await rig.driver.open_station("ch3")
    await rig.write("ch3.o", 1.0)
    assert (await rig.read("ch3.param.gain")).quality.is_bad
    assert undisturbed(rig)
    for name in "ch0.o", "ch3.o":
        await rig.write(name, 0.0)
    await rig.driver.call(rig.driver.offer(rig.driver.settings, {}).actions[1], ())
    assert await rig.read("ch3.param.gain") == 0


async def test_a_remote_that_left_while_its_eeprom_was_read_closes_it_first(make_rig):
    rig = await (await make_rig("ethernet", channels=[0, 3])).open()
    remote, heard = rig.simulator.remotes[3], []
    answer, to_eeprom, to_ram = remote.answer, put(Put.MEMORY, Memory.EEPROM), put(Put.MEMORY, Memory.RAM)

    def leave(request):
        if request == to_eeprom:
            rig.simulator.absent.add("ch3")
        return answer(request)

    remote.answer = leave
    await rig.open()
    assert "ch3" in rig.simulator.absent
    remote.answer = lambda request: heard.append(request) or answer(request)
    with pytest.raises(Unreachable, match="ch3: no remote answers"):
        await rig.driver.open_station("ch3")
    rig.simulator.absent.clear()  # it was never without power
    await rig.write("ch0.o", 1.0)
    with pytest.raises(Unreachable, match="when all outputs of its port are zero"):
        await rig.driver.open_station("ch3")
    await rig.write("ch0.o", 0.0)
    await rig.driver.open_station("ch3")
    assert Special.PROCESS_DATA not in [request.code for request in heard[: heard.index(to_ram)]]
    assert Transfer(1, SMALL.ptoc, increment=True) not in heard, "its tables are not read again"
    await rig.write("ch3.o", 1.0)
    await rig.write("ch0.o", 1.0)
    assert await rig.read("ch3.param.gain") == 0


async def test_no_start_is_begun_that_a_neighbours_watchdog_could_not_bear(pair):
    state = pair.driver.channels["ch0"].state
    state.watchdog = MODELS["7I.."]._replace(seconds=0.019)
    pair.simulator.set("ch3.fault.watchdog", True)
    async with pair.cycling():
        await until(lambda: "ch3" in pair.host.lost)
    assert "too long for the watchdog of ch0" in pair.host.lost["ch3"]
    assert pair.simulator.get("ch3.fault.watchdog")
    assert undisturbed(pair)


async def test_a_slow_start_is_not_stopped_while_the_processor_is_busy(pair):
    pair.driver.channels["ch0"].state.watchdog = MODELS["7I.."]
    pair.simulator.line(3).start_time = 0.06
    pair.simulator.set("ch3.fault.watchdog", True)
    await pair.shows("ch3.remote.watchdog_bites", 1)
    await pair.shows("ch3.i", 0.0)
    assert undisturbed(pair)


async def test_a_glitch_shows_in_cs_and_stops_nothing(pair):
    async def counted():  # a request that is sent again can hide a glitch
        pair.simulator.line(0).glitches = 1
        await pair.shows("ch0.cs.crc_error", True)
        return await pair.read("ch0.remote.errors")

    await until(counted)
    pair.remote.set("i", 7)
    await pair.shows("ch0.i", 7.0)
    assert undisturbed(pair)


async def test_a_faulty_remote_or_a_missing_channel_spoils_only_itself(make_rig):
    rig = await make_rig("ethernet", channels=[0, 1])
    rig.simulator.remotes[1].ram[0x1002:0x1004] = b"\x80\x10"
    rig.driver = rig.new_driver(channels=[0, 1, 9])
    await rig.driver.open()
    await rig.driver.open_station("ch0")
    await rig.write("ch0.o", 5.0)
    with pytest.raises(Refused, match=r"ch1: .* loops back"):
        await rig.driver.open_station("ch1")
    with pytest.raises(Refused, match=r"ch9: .* no such channel. It has 0, 1, 2, 3, 4, 5, 6, 7"):
        await rig.driver.open_station("ch9")
    assert undisturbed(rig)


async def test_a_late_reply_is_counted_and_confirms_nothing(pair):
    simulator, held = pair.simulator, []
    send = simulator.send

    def first_late(reply, to):
        held.append((reply, to))
        if len(held) > 1:
            simulator.send = send
            send(reply, to)

    simulator.send = first_late
    await pair.driver.cycle()
    pair.remote.set("fault.watchdog", True)
    send(*held[0])
    with pair.patient(), pytest.raises(Refused, match="watchdog"):
        await pair.write("ch0.o", 1.0)
    assert await pair.read("card.late") >= 1
    assert await pair.read("card.lost") >= 1


async def test_a_delayed_request_is_noticed(pair):
    simulator, heard = pair.simulator, []
    receive = simulator.receive
    simulator.receive = lambda *request: (heard.append(request), receive(*request))
    for _ in range(4):
        await pair.driver.cycle()
    assert await pair.read("card.disturbed") == 0

    async def noticed():
        simulator.ethernet.answer(heard[0][0])
        return await pair.read("card.disturbed")

    await until(noticed)
    assert undisturbed(pair)


@pytest.mark.parametrize("way", ["ethernet", "pci"])
async def test_the_cards_own_watchdog(make_rig, way):
    rig = await (await make_rig(way)).open()
    fpga = rig.simulator.fpga
    await rig.write("o", 5.0)
    assert fpga.cells[0x0C00] == 20 * 100_000_000 - 1
    assert (fpga.cells[0x1100], fpga.cells[0x1200]) == (0b10, 0b11), "only the pins of channel 0"
    fpga.bite()
    with pytest.raises(Unreachable, match=r"watchdog of the card .* has bitten"):
        await rig.write("o", 1.0)
    await rig.open()
    assert (await rig.read("card.watchdog_bites"), await rig.read("o"), rig.remote.get("o")) == (1, 0, 0)
    assert len(rig.simulator.taken) == 2


@pytest.mark.parametrize("way", ["ethernet", "pci"])
async def test_a_processor_that_hangs_after_a_stop_during_a_start_is_reset_at_the_next_open(make_rig, way):
    rig = await make_rig(way)
    port = rig.simulator.fpga.ports[0]
    port.write(0, 0, Order.START | 0b10)
    port._done_at = math.inf
    port.write(0, 0, Order.STOP)
    assert port.command == Order.STOP
    await rig.open()
    await rig.write("o", 5.0)
    assert rig.remote.get("o") == pytest.approx(5.0, abs=0.1)


async def test_the_cards_watchdog_bites_when_cycles_stop(make_rig):
    rig = await make_rig("ethernet", watchdog="30ms")
    await rig.driver.open()
    await until(lambda: rig.simulator.get("card.watchdog_bites"))


async def test_a_card_that_was_reset_is_noticed(pair):
    pair.simulator.reset()
    with pytest.raises(Unreachable, match="has been reset"):
        await pair.write("ch0.o", 1.0)


async def test_wide_firmware_another_baud_rate_and_the_last_channel(make_rig):
    items = [Item(f"{name}{n}", 32, ItemType.BITS, way) for name, way in (("o", OUT), ("i", IN)) for n in range(7)]
    model = dataclasses.replace(SMALL, name="7I00", modes=[items], global_table=())
    rig = await make_rig("ethernet", model, channels=[31], baud=5_000_000, simulation={"wide": True})
    await rig.open()
    await rig.write("ch31.o6", 0xCAFE0001)
    assert rig.simulator.get("ch31.o6") == 0xCAFE0001
    rig.simulator.set("ch31.i6", 0x80000002)
    await rig.shows("ch31.i6", 0x80000002)
    assert (rig.simulator.line(31).baud, rig.simulator.ethernet.errors) == (5_000_000, 0)


async def test_a_cycle_is_one_datagram_and_the_trace_decodes_it(make_rig):
    rig = await (await make_rig("ethernet", channels=[0, 9, 18, 31], cycle="1s")).open()
    entries = []
    rig.host.trace.sink = entries.append
    await asyncio.sleep(0.003)  # longer than a DOIT takes
    await rig.driver.cycle()
    await asyncio.sleep(0.003)
    entries.clear()
    await rig.driver.cycle()
    request, reply = entries[0], entries[-1]
    assert len({entry.text for entry in entries if entry.direction == "tx"}) == 1
    for doit in "00001001 at 5B00", "00001002 at 5B40", "00001004 at 5B80", "00001080 at 5BC0", "5A000000 at 0E00":
        assert f"write {doit}" in request.text
    assert "5D00: 00420000" in reply.text


async def test_a_running_card_is_left_alone(pair):
    async with pair.cycling():
        with pytest.raises(InUse, match="another program is running the card"):
            await survey(pair.pointer, lambda _: None)
    with pytest.raises(Unreachable, match="is running"):
        await survey(pair.pointer, lambda _: None)
    assert undisturbed(pair)
    await pair.driver.close()
    finding = await survey(pair.pointer, lambda _: None)
    assert finding.settings["channels"] == [0, 3]

    fpga = pair.simulator.fpga
    await until(lambda: not fpga.cells[0x1100])
    fpga.write(fpga.io[Io.DIRECTION][1], 1 << 16)
    with pytest.raises(Unreachable, match="drives outputs for another program"):
        await pair.open()
    await pair.driver.close()
    assert fpga.cells[0x1104] == 1 << 16


@pytest.mark.parametrize(
    ("address", "value", "complaint"),
    [
        (0x100, 0, "does not run HostMot2"),
        (0x10C, 0xFFF0, "makes no sense"),
        (0x424, 0, "makes no sense"),
        (0x45C, 0x1006FF00, "makes no sense"),
        (0x458, 0, "has no smart serial port"),
    ],
)
async def test_a_strange_id_rom(make_rig, address, value, complaint):
    rig = await make_rig("ethernet")
    rig.simulator.fpga.rom[address] = value
    with pytest.raises(Unreachable, match=complaint):
        await rig.open()


async def test_a_file_that_is_no_card_is_not_written(make_rig, tmp_path):
    other = tmp_path / "other"
    other.write_bytes(content := word(7) * 0x4000)
    rig = await make_rig("pci")
    rig.driver = rig.new_driver(pci=str(other))
    with pytest.raises(Unreachable, match="cookie reads 00000007"):
        await rig.open()
    await rig.driver.close()
    assert other.read_bytes() == content


def test_the_resource_file_follows_from_the_cards_id(tmp_path):
    def resource(vendor, device):
        (tmp_path / "vendor").write_text(f"0x{vendor}\n")
        (tmp_path / "device").write_text(f"0x{device}\n")
        return resource_file(tmp_path).name

    assert [resource("2718", "5125"), resource("10b5", "9030"), resource("10b5", "9056")] == [
        f"resource{bar}" for bar in (0, 5, 3)
    ]
    with pytest.raises(Unreachable, match="not a Mesa card"):
        resource("8086", "1533")
    assert str(from_keys(HostMot2Settings, {"pci": "03:00.0"}).pci) == "/sys/bus/pci/devices/0000:03:00.0"


@pytest.mark.parametrize(
    ("channels", "numbers"),
    [("5", [5]), ("0-2, 9", [0, 1, 2, 9]), (["8", "CH1"], [1, 8]), ({"1-2": {"mode": "1"}, "0": None}, [0, 1, 2])],
)
def test_channels_as_people_type_them(channels, numbers):
    assert list(from_keys(HostMot2Settings, {"host": "127.0.0.1", "channels": channels}).channels) == numbers


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"host": None}, "give either `host`"),
        ({"pci": "card"}, "give either `host`"),
        ({"host": "27181"}, "not a card's address"),
        ({"channels": ["32"]}, "not a channel from 0 to 31"),
        ({"channels": ["0-3", "2"]}, "channel 2 is listed twice"),
        ({"channels": []}, "at least one channel"),
        ({"channels": {"0": {"mod": "1"}}}, "Did you mean mode"),
        ({"cycle": "200ms"}, "three times"),
        ({"cycle": "1ms"}, "between 2ms and 1s"),
    ],
)
def test_mistakes_in_the_keys(keys, complaint):
    with pytest.raises(UserError, match=complaint):
        from_keys(HostMot2Settings, {"host": "127.0.0.1", **keys})
