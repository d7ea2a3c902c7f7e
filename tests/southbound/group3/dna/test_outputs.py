"""Outputs move only when written, under each behaviour that the manual leaves open."""

import asyncio
import time

import can
import pytest

from bridge.driver import Host
from bridge.errors import NoAnswer, Refused, Unreachable
from bridge.mapping.validation import from_keys
from bridge.values import Rejected, Verdict
from southbound.group3.dna import session
from southbound.group3.dna.driver import DnaDriver
from southbound.group3.dna.master import Master
from southbound.group3.dna.settings import BusSettings
from southbound.group3.dna.survey import survey
from southbound.transports.can_bus import Frame
from tests.plant import until
from tests.southbound.group3.dna.test_driver import INPUTS, POLL, ZEROING, h, once, sent

SENSES = ["one_zeroes", "one_holds"]
ASSEMBLIES = ["present", "last_poll", "zeros"]
HELD = {"one_zeroes": (0.0, 0xF0), "one_holds": (8.0, 0x0F)}
"""What is left of 8 V and all relays after the timeout of `ZEROING`."""


def outputs(bench):
    return bench.simulator.get("mac5.ao"), bench.simulator.get("mac5.do")


async def switch_on(bench):
    await bench.write("ao", 8.0)
    await bench.write("do", 0xFF)
    bench.simulator.taken.clear()


def warnings(bench):
    return " ".join(w.message for w in DnaDriver.mapping_warnings(bench.driver.settings, bench.known, []))


@pytest.mark.parametrize("assembly", ASSEMBLIES)
@pytest.mark.parametrize("sense", SENSES)
@pytest.mark.parametrize("settled", [False, True])
async def test_what_the_timeout_dropped_stays_off(make_bench, assembly, sense, settled):
    module = ZEROING | {"assembly": assembly, "timeout_mask": sense, "idle_zeroes": True}
    bench = await make_bench(module, modules={5: {"timeout_mask": sense} if settled else {}})
    assert ("timeout_mask" in warnings(bench)) != settled
    for restart in False, True:
        await switch_on(bench)
        await bench.outage(61, restart)
        assert outputs(bench) == (HELD[sense] if settled and assembly != "zeros" else (0.0, 0))
        assert outputs(bench) == (await bench.read("ao"), await bench.read("do"))
        assert not [taken for taken in bench.simulator.taken if taken.value]
    if not settled and assembly != "zeros":
        assert "timeout_mask" in bench.faults["mac5 outputs"]


@pytest.mark.parametrize("assembly", ["present", "last_poll"])
@pytest.mark.parametrize(("module", "seconds"), [(ZEROING, 30), ({}, 3600)])
async def test_an_outage_that_the_module_holds_through_moves_nothing(make_bench, assembly, module, seconds):
    bench = await make_bench(module | {"assembly": assembly, "idle_zeroes": True})
    await switch_on(bench)
    for restart in False, True:
        await bench.outage(seconds, restart)
    assert (outputs(bench), list(bench.simulator.taken)) == ((8.0, 0xFF), [])


@pytest.mark.parametrize(("assembly", "told"), [("present", False), ("zeros", False), ("last_poll", True)])
async def test_what_a_release_dropped_stays_off(make_bench, assembly, told):
    module = ZEROING | {"assembly": assembly, "zeroes_on_disconnect": True}
    bench = await make_bench(module, modules={5: {"zeroes_on_disconnect": told}})
    await switch_on(bench)
    await bench.driver.park()
    assert outputs(bench) == (0.0, 0xF0)
    await bench.outage(0, restart=True)
    assert not [taken for taken in bench.simulator.taken if taken.value]


@pytest.mark.parametrize("assembly", ASSEMBLIES)
@pytest.mark.parametrize("identifier", [POLL, INPUTS])
async def test_one_lost_message_turns_nothing_off(make_bench, assembly, identifier):
    bench = await make_bench({"assembly": assembly})
    await switch_on(bench)
    bench.simulator.lose = once(lambda frame: frame.identifier == identifier)
    with bench.impatient(), pytest.raises(NoAnswer):
        await bench.read("ai0")
    assert (await bench.read("ao"), await bench.read("do")) == outputs(bench) == (8.0, 0xFF)


async def test_a_poll_that_waited_in_the_adapter_finds_its_connection_ended(make_bench):
    bench = await make_bench(ZEROING)
    await switch_on(bench)
    late = Frame(POLL, sent(bench, POLL)[-1])
    bench.pause(61)
    bench.simulator.hear(late)
    assert outputs(bench) == (0.0, 0xF0)


@pytest.mark.parametrize(("frames", "kept"), [((POLL, INPUTS), 0xFF), ((INPUTS,), 0)])
async def test_another_masters_poll_counts_but_a_late_response_does_not(make_bench, frames, kept):
    bench = await make_bench(ZEROING)
    await switch_on(bench)
    await bench.driver.close()
    bench.last_exchange("mac5").at_uptime -= 61
    await bench.driver.open()
    for identifier in frames:
        bench.simulator.transmit(Frame(identifier, bytes(4 if identifier == POLL else 6)))
    await bench.driver.open_station("mac5")
    assert bench.simulator.get("mac5.do") == kept


async def test_a_held_pid_output_is_really_zero_after_the_timeout(make_bench):
    bench = await make_bench({"parameters": ZEROING["parameters"] | {74: "1", 83: "0.2"}})
    await bench.write("ao", 8.0)
    bench.pause(10)
    await bench.write("pid.hold", True)
    assert bench.simulator.get("mac5.dac") > 7
    await bench.outage(61, restart=False)
    await until(lambda: bench.simulator.get("mac5.dac") == 0)

    async def reset_has_ended():
        return not await bench.read("pid.reset") and not bench.simulator.get("mac5.pid.reset")

    await until(reset_has_ended)
    bench.pause(10)
    assert (bench.simulator.get("mac5.dac"), await bench.read("pid.hold")) == (0, True)


async def test_no_setting_is_changed_that_would_move_a_live_output(make_bench):
    bench = await make_bench()
    await bench.write("ao", -0.5)
    await bench.write("param.42", 1)
    await bench.write("param.40", 2)
    for name, value in ("param.42", 2), ("param.74", 1):
        with pytest.raises(Refused, match=r"would move mac5\.ao"):
            await bench.write(name, value)
    assert bench.simulator.get("mac5.dac") == -0.5
    await bench.write("ao", 0.0)
    await bench.write("param.74", 1)
    await bench.write("pid.hold", True)
    for name, value in ("param.40", 1), ("param.42", 2), ("param.74", 0), ("param.75", 1):
        with pytest.raises(Refused, match=r"set mac5\.pid\.reset"):
            await bench.write(name, value)
    await bench.write("pid.reset", True)
    await bench.write("param.42", 2)


async def test_counts_are_not_sent_on_into_a_range_that_was_changed_at_the_terminal(make_bench):
    bench = await make_bench()
    await bench.write("ao", -0.5)
    bench.simulator.set("mac5.param.42", 2)
    await bench.read("param.42")
    assert await bench.read("ao") == bench.simulator.get("mac5.dac") == 4.0
    assert "range" in bench.faults["mac5 outputs"]


@pytest.mark.parametrize("module", [{"millivolts": True}, {"current_full_scale": 20.0}, {"current_full_scale": 0.0}])
async def test_the_counts_do_not_depend_on_how_a_full_scale_is_given(make_bench, module):
    bench = await make_bench(module | {"parameters": {41: "2"}})
    assert bench.point("ai1").range == (-0.1, 0.1)
    await bench.write("ao", 5.0)
    assert sent(bench, POLL)[-1] == h("80 3E 00 00")
    await bench.write("ao", 0.0)
    await bench.write("param.42", 2)
    await bench.write("ao", 12.0)
    assert sent(bench, POLL)[-1] == h("00 7D 00 00")


async def test_inversions_are_warned_of_and_no_inverted_relay_is_closed_on_a_guess(make_bench):
    bench = await make_bench({"parameters": ZEROING["parameters"] | {56: "0x80", 74: "1", 75: "1"}})
    for text in " ".join(bench.reports), warnings(bench):
        assert "mac5 inverts do7" in text
        assert "mac5 has an inverted PID" in text
    await bench.write("do", 0xC0)
    await bench.outage(61, restart=False)
    assert bench.simulator.get("mac5.do") == 0x80


async def test_the_bus_off_counter_and_a_reset(make_bench):
    bench = await make_bench({"assembly": "last_poll"})
    bench.simulator.set("mac5.bus_off_count", 7)
    assert await bench.read("bus_off_count") == 7
    await bench.write("bus_off_count", 0)
    assert await bench.read("bus_off_count") == 0
    await switch_on(bench)
    (reset,) = DnaDriver.offer(bench.driver.settings, {}).actions
    await bench.driver.call(reset, ())
    assert (reset.address, outputs(bench)) == ("mac5.reset", (0.0, 0))
    assert "reset" in bench.lost["mac5"]
    bench.pause(1)
    await bench.driver.open_station("mac5")
    assert not bench.simulator.taken


async def test_keys_that_were_taken_in_part_are_no_refusal(make_bench):
    bench = await make_bench()
    (stream,) = DnaDriver.offer(bench.driver.settings, {}).streams
    node = bench.simulator.nodes["mac5"]
    node.terminal.type = lambda key: setattr(node, "serve", lambda request: node._connection(request))
    with pytest.raises(Rejected) as caught:
        await bench.driver.send(stream, b"ab")
    assert caught.value.outcome.verdict is Verdict.TIMEOUT


async def test_the_packet_rate_follows_the_timeout(make_bench, monkeypatch):
    monkeypatch.setattr(session, "WATCH_PERIOD", 0.01)
    bench = await make_bench({"parameters": {58: "40000"}})
    await bench.write("param.57", 1)
    await until(lambda: bench.simulator.nodes["mac5"].connections[2].rate == 10000)


async def test_programs_on_one_socketcan_interface_see_each_others_mac_id(monkeypatch):
    """A virtual bus stands in for the kernel's, which marks every frame from this computer as not received."""
    virtual = can.Bus

    def local_bus(channel, interface, local_loopback=True, **options):
        bus = virtual(channel, "virtual", **options)
        receive = bus.recv

        def receive_local(timeout):
            if message := receive(timeout):
                message.is_rx = False
            return message if local_loopback else None

        bus.recv = receive_local
        return bus

    monkeypatch.setattr(can, "Bus", local_bus)
    options = {"receive_own_messages": "true", "local_loopback": "false"}
    keys = {"can": {"interface": "socketcan", "channel": "shared0", "options": options}, "mac_check": "10ms"}
    faults = []
    first = Master(from_keys(BusSettings, keys), [5], Host(), faults.append)
    second = Master(from_keys(BusSettings, keys | {"mac_check": "300ms"}), [5], Host(), faults.append)
    try:
        await first.open()
        with pytest.raises(Unreachable, match="has MAC ID 0"):
            await survey(keys | {"mac_check": "300ms"}, print)

        first._challenged = lambda check: None  # a master that does not object gives itself away by its requests
        opening = asyncio.create_task(second.open())
        while not opening.done():
            first.send(Frame(0x42C, h("00 0E 01 01 01")), time.monotonic() + 60)
            await asyncio.sleep(0.01)
        with pytest.raises(Unreachable, match="has MAC ID 0"):
            await opening
        assert not faults
    finally:
        await first.close()
        await second.close()


@pytest.mark.parametrize("on_disconnect", [False, True])
@pytest.mark.parametrize(("stop", "seconds"), [(True, 3), (True, 30), (False, 3), (False, 30)])
async def test_no_connection_is_ended_before_the_timeout_unless_the_mapping_says_what_that_does(
    make_bench, on_disconnect, stop, seconds
):
    module = ZEROING | {"assembly": "last_poll", "zeroes_on_disconnect": on_disconnect}
    bench = await make_bench(module, packet_rate="1s")
    await switch_on(bench)
    if stop:
        await bench.driver.park()
    await bench.outage(seconds, restart=stop)
    assert (outputs(bench), list(bench.simulator.taken)) == ((8.0, 0xFF), [])
    await bench.driver.park()
    bench.pause(61)
    assert bench.simulator.get("mac5.owner") == 255


@pytest.mark.parametrize(("keys", "kept"), [({}, 0), ({"zeroes_on_disconnect": False}, 0xFF)])
async def test_another_masters_release_may_have_zeroed_outputs(make_bench, keys, kept):
    bench = await make_bench(ZEROING | {"assembly": "last_poll"}, modules={5: keys})
    await switch_on(bench)
    bench.simulator.set("mac5.owner", 1)
    with pytest.raises(Unreachable, match="another master"):
        await bench.driver.open_station("mac5")
    bench.simulator.set("mac5.owner", 255)
    await bench.driver.open_station("mac5")
    assert bench.simulator.get("mac5.do") == kept


@pytest.mark.parametrize("restart", [False, True])
async def test_a_range_that_was_changed_during_an_outage_gets_no_old_counts(make_bench, restart):
    bench = await make_bench()
    await bench.write("ao", -0.5)
    await bench.driver.close()
    bench.simulator.set("mac5.param.42", 2)
    await bench.outage(1, restart)
    assert await bench.read("ao") == bench.simulator.get("mac5.dac") == 4.0
    await bench.write("ao", 12.0)
    await bench.outage(1, restart)
    bench.known = {}  # without what was discovered, the bridge knows of no change
    await bench.outage(1, restart=True)
    assert bench.simulator.get("mac5.dac") == 12.0
