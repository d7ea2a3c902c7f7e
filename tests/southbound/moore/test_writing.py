import pytest

from bridge.errors import NoAnswer, Refused, Unreachable
from bridge.simulation.simulator import Fault
from southbound.moore import codec as c
from southbound.moore.codec import Cell, CommandType, SendType
from southbound.moore.line import Unconfirmed
from southbound.moore.status import Error

both_delays = pytest.mark.parametrize("ack_delay", [True, False])


@both_delays
async def test_every_absolute_type(make_rig, ack_delay):
    rig = await make_rig({"ack_delay": ack_delay})
    for address, value, kind, words in [
        ("s23.loop1.setpoint", 25.0, SendType.INTEGER, (0x0440,)),
        ("s11.c5.p2.int16", -2, SendType.INTEGER, (0xFFFE,)),
        ("s11.c6.p2.float32", 1.0, SendType.FLOAT, (0x3F80, 0)),
        ("s11.c7.p2.text4", "AB", SendType.MESSAGE, (0x4142, 0x2020)),
        ("s11.c8.p2.bytes20", bytes(19) + b"\1", SendType.MESSAGE, (0,) * 9 + (1,)),
        ("s11.c9.p2.int32", -2, SendType.LONG, (0xFFFF, 0xFFFE)),
        ("s23.loop1.gain", 10.0, SendType.RANGED, (0x2864,)),
        ("s23.c6.p3.ranged", 0x3085, SendType.RANGED, (0x3085,)),
    ]:
        await rig.write(address, value)
        send = rig.sent(c.SendParameter)[-1]
        assert (send.type, send.source, send.data) == (kind, CommandType.CONSOLE, words)
        assert rig.simulator.get(address) == value


async def test_bits_go_by_mask(make_rig):
    rig = await make_rig()
    await rig.write("s23.loop1.auto", False)
    await rig.driver.write_bit(rig.point("s23.c9"), 3, True)
    sends = [(send.type, send.cell, send.data) for send in rig.sent(c.SendParameter)]
    assert sends == [(SendType.MASK_OFF, Cell(9), (1,)), (SendType.MASK_ON, Cell(9), (8,))]
    assert rig.simulator.get("s23.c9") == 0x0018
    with pytest.raises(Refused, match="has limits"):
        await rig.driver.with_bits(rig.point("s23.c9"), 1, 1)
    with pytest.raises(Refused, match="one word"):
        await rig.driver.write_bit(rig.point("s11.c9.p2.int32"), 3, True)


@both_delays
async def test_an_ignored_write_is_reported(make_rig, ack_delay):
    rig = await make_rig({"ack_delay": ack_delay}, source="computer", read_back="50ms")
    with pytest.raises(Refused, match=r"s23 ignored the write: c7 is 50, as before.*`computer`"):
        await rig.write("s23.loop1.setpoint", 25)
    await rig.write("s23.loop1.computer", True)
    with pytest.raises(Refused, match="ignored"):
        await rig.write("s23.loop1.valve", 5)  # in automatic
    await rig.write("s23.loop1.setpoint", 50.5)  # last, as the valve moves from now on
    assert len(rig.sent(c.SendParameter)) == 4


async def test_a_station_can_have_its_own_source(make_rig):
    rig = await make_rig(stations={23: {"model": 352, "source": "ANY"}})
    rig.simulator.set("s23.loop1.console", False)
    await rig.write("s23.loop1.setpoint", 25)
    assert rig.sent(c.SendParameter)[0].source is CommandType.ANY


@both_delays
async def test_a_write_to_a_station_that_does_not_hear_fails(make_rig, ack_delay):
    rig = await make_rig({"ack_delay": ack_delay}, link_timeout="100ms")
    rig.ici.mute.add("s23")
    with pytest.raises(Unreachable, match="no answer on the link") as caught:
        await rig.write("s23.loop1.setpoint", 25)
    assert caught.value.station == "s23"


async def test_relative_changes(make_rig):
    loops = {1: {"range": [0, 400], "unit": "°C"}}
    rig = await make_rig(stations={23: {"model": 352, "loops": loops}, 11: {}}, read_back="50ms")
    await rig.write("s23.loop1.auto", False)
    assert await rig.call("s23.loop1.adjust_valve", 10) == [pytest.approx(60, abs=0.05)]
    assert rig.sent(c.SendParameter)[-1].words() == (0x0900, 0x0000, 0x1625, 0x0700, 0x0199)
    assert await rig.call("s23.loop1.adjust_setpoint", -40) == [pytest.approx(160, abs=0.2)]
    assert await rig.call("s23.adjust", 8, 1, -20) == [pytest.approx(40, abs=0.05)]
    rig.simulator.set("s11.c6.p2.float32", 1.5)
    assert await rig.call("s11.adjust_float", 6, 2, 0.25) == [1.75]
    assert rig.sent(c.SendParameter)[-1].type is SendType.FLOAT_RELATIVE
    with pytest.raises(Refused, match="less than one count"):
        await rig.call("s23.loop1.adjust_valve", 0.001)
    rig.simulator.set("s23.loop1.console", False)
    with pytest.raises(Refused, match=r"ignored.* is 39\.9"):
        await rig.call("s23.loop1.adjust_valve", 10)


@pytest.mark.parametrize(("error", "raised"), [(Error.STATION_BUFFERS_FULL, Refused), (Error.CHECKSUM, Unconfirmed)])
async def test_a_relative_change_is_sent_once(make_rig, error, raised):
    rig = await make_rig(read_back="50ms")
    rig.ici.next_errors.append((9, error))
    with pytest.raises(raised):
        await rig.call("s23.loop1.adjust_setpoint", 10)
    assert len(rig.sent(c.SendParameter)) == 1


async def test_a_write_is_sent_again_to_a_station_whose_buffers_were_full(make_rig):
    rig = await make_rig()
    rig.ici.next_errors.append((9, Error.STATION_BUFFERS_FULL))
    await rig.write("s23.loop1.setpoint", 25)
    assert rig.simulator.get("s23.loop1.setpoint") == 25


@pytest.mark.parametrize("null_fill", [True, False])
@pytest.mark.parametrize(
    ("security", "switches", "allowed"),
    [("record", "SW1 ON, SW2 OFF", 2), ("parameter", "SW1 OFF, SW2 ON", 1), ("local", "SW1 OFF, SW2 OFF", 0)],
)
async def test_a_forbidden_send_names_the_switch(make_rig, null_fill, security, switches, allowed):
    rig = await make_rig({"security": security, "null_fill": null_fill}, local={"trim": {"channel": 7}})
    sends = [
        lambda: rig.write("local.trim", 1),
        lambda: rig.write("s23.loop1.setpoint", 25),
        lambda: rig.call("s23.send_record", 8, 0, b"ab"),
    ]
    for send in sends[:allowed]:
        await send()
    for send in sends[allowed:]:
        with pytest.raises(Refused, match=f"level {security} \\({switches} on its MPU board\\)"):
            await send()
        assert rig.sent(c.ReadSwitches, c.SendLocal, c.LinkCommand)[-1] == c.ReadSwitches()
    assert await rig.read("s23.c2") == 1


@both_delays
async def test_a_record_is_read_with_its_checksums(make_rig, ack_delay):
    rig = await make_rig({"ack_delay": ack_delay})
    assert await rig.call("s23.read_record", 0x0A, 0x72, 5) == [b"FCO-1"]
    assert len((await rig.call("s23.read_record", 8, 0, 512))[0]) == 512
    with pytest.raises(Refused, match="not available"):
        await rig.call("s23.read_record", 999, 0, 2)


async def test_a_damaged_record_is_refused(make_rig, monkeypatch):
    rig = await make_rig()
    answer = rig.ici.answer

    def damaged(command, now):
        response, delay = answer(command, now)
        if isinstance(command, c.ReadRecord):
            response = response._replace(data=(*response.data[:-1], 0x1234))
        return response, delay

    monkeypatch.setattr(rig.ici, "answer", damaged)
    with pytest.raises(Refused, match="wrong checksum of the record data"):
        await rig.call("s23.read_record", 0x0A, 0x72, 12)


async def test_a_record_is_sent_and_its_acknowledge_heeded(make_rig):
    rig = await make_rig(link_timeout="100ms", timeout="1200ms")
    data = bytes(range(256))
    await rig.cycling(rig.call("s23.send_record", 8, 0, data))
    assert await rig.call("s23.read_record", 8, 0, 256) == [data]
    with pytest.raises(Refused, match="refused record 99: invalid record number"):
        await rig.cycling(rig.call("s23.send_record", 99, 0, data))
    rig.ici.stations[c.Station(23)].accepts_records = False
    with pytest.raises(Refused, match="not in the mode to accept"):
        await rig.cycling(rig.call("s23.send_record", 8, 0, data))
    with pytest.raises(Refused, match="even number"):
        await rig.call("s23.send_record", 8, 0, b"odd")
    with pytest.raises(Unreachable, match="did not acknowledge"):
        await rig.call("s23.send_record", 8, 0, data)  # with no cycle, the acknowledge is never seen


async def test_a_silent_ici_is_given_up_after_the_retries_whoever_made_them(make_rig):
    rig = await make_rig()
    rig.set_timeout(0.05)
    await rig.simulator.switch(Fault.SILENT, True)
    with pytest.raises(NoAnswer, match="set to 9600 8N1, binary"):
        await rig.read("s23.c6")
    with pytest.raises(Unreachable, match="after 2 tries") as caught:
        await rig.write("s23.loop1.setpoint", 25)
    assert not isinstance(caught.value, NoAnswer)
