import math
import shutil
from pathlib import Path
from types import SimpleNamespace

from bridge.mqtt import outbox as outbox_module
from bridge.mqtt.outbox import Outbox
from bridge.storage.disk_queue import DiskQueue
from bridge.values import DataType, Quality

FILE = Path("sparkplug/outbox.sqlite")


def make_outbox(folder, max_size=10**8, min_free=0, simulated=False):
    return Outbox(DiskQueue(folder / FILE, max_size, min_free, simulated=simulated), resend=10)


def entries(numbers):
    return [("rig.a", math.sqrt(n), Quality.GOOD, DataType.INT32, n) for n in numbers]


async def send(outbox, count, accepted_at=math.inf):
    sent = outbox.sending(await outbox.take_backlog(count), count)
    sent.accepted_at = accepted_at
    return sent


async def drain(outbox, accepted_at=math.inf):
    found = []
    await outbox.persist()
    while outbox.has_backlog:
        found += (await send(outbox, 1000, accepted_at)).entries
    return found


async def test_a_change_is_forgotten_only_if_the_broker_is_heard_long_after_it_accepted(tmp_path):
    outbox = make_outbox(tmp_path)
    outbox.store(entries([1]))
    assert await drain(outbox, 101) == entries([1])
    outbox.sending(outbox.hand_out(entries([2])), 1).accepted_at = 101
    outbox.settle(110.9)
    outbox.rewind()
    assert await drain(outbox, 201) == entries([1, 2])
    outbox.sending(outbox.hand_out(entries([3])), 1)
    outbox.settle(math.inf)
    await outbox.close()
    outbox = make_outbox(tmp_path)
    assert await drain(outbox) == entries([3])
    await outbox.close()


async def test_live_changes_that_must_be_sent_again_keep_their_place_among_stored_ones(tmp_path):
    outbox = make_outbox(tmp_path)
    outbox.sending(outbox.hand_out(entries([0])), 1)
    outbox.store(entries([1, 2]))
    outbox.sending(outbox.hand_out(entries([3, 4])), 1)
    outbox.store(entries([5]))
    outbox.hand_out(entries([6]))
    outbox.rewind()
    assert await drain(outbox) == entries(range(7))
    await outbox.close()


async def test_a_batch_resumes_where_it_broke_off_also_after_a_stop(tmp_path):
    outbox = make_outbox(tmp_path)
    outbox.store(entries(range(1500)))
    await send(outbox, 10, accepted_at=100)
    await send(outbox, 10)
    outbox.rewind(accepted_since=101)
    assert list((await send(outbox, 5, accepted_at=102)).entries) == entries(range(10, 15))
    outbox.settle(110)
    await outbox.close()
    outbox = make_outbox(tmp_path)
    assert await drain(outbox) == entries(range(10, 1500))
    await outbox.close()


async def test_held_changes_outlive_a_restart_and_go_first_when_released(tmp_path):
    outbox = make_outbox(tmp_path)
    outbox.store(entries(range(4)))
    outbox.hold(await send(outbox, 4), "rig")
    await outbox.close()
    outbox = make_outbox(tmp_path)
    assert (await drain(outbox), outbox.held, outbox.stored) == ([], 4, 4)
    outbox.store(entries([4]))
    outbox.release("rig")
    assert await drain(outbox) == entries(range(5))
    await outbox.close()


async def test_stored_changes_that_leave_the_memory_early_can_still_be_sent_again(tmp_path, monkeypatch):
    monkeypatch.setattr(outbox_module, "MAX_UNSETTLED", 0)
    outbox = make_outbox(tmp_path)
    outbox.store(entries(range(3)))
    await drain(outbox, 100)
    outbox.settle(101)
    assert (outbox.unsettled, outbox.settled_early) == (0, 0)
    outbox.rewind()
    assert await drain(outbox) == entries(range(3))
    await outbox.close()


async def test_a_real_run_sends_nothing_that_a_simulation_stored(tmp_path):
    for number, simulated in enumerate([False, True]):
        outbox = make_outbox(tmp_path, simulated=simulated)
        outbox.store(entries([number]))
        await outbox.close()
    outbox = make_outbox(tmp_path)
    assert await drain(outbox) == entries([0])
    await outbox.close()


async def test_a_simulation_neither_sends_nor_drops_what_a_real_run_stored(tmp_path):
    outbox = make_outbox(tmp_path)
    outbox.store(entries([0]))
    await outbox.close()
    outbox = make_outbox(tmp_path, max_size=100_000, simulated=True)
    assert await drain(outbox) == []
    outbox.store(entries(range(1, 10_000)))
    await outbox.close()
    assert outbox.dropped
    outbox = make_outbox(tmp_path)
    assert await drain(outbox) == entries([0])
    await outbox.close()


async def test_each_kind_of_value_survives_the_disk(tmp_path):
    values = {"uint64": 2**64 - 1, "float64": math.nan, "bytes": b"\0\xff", "string": "µ\ud800", "bool": True}
    given = [("rig.a", 1.5, Quality.SIMULATED, DataType(kind), value) for kind, value in values.items()]
    outbox = make_outbox(tmp_path)
    outbox.store(list(given))
    assert repr(await drain(outbox)) == repr(given)
    await outbox.close()


async def test_the_store_keeps_the_newest_within_its_size(tmp_path):
    outbox = make_outbox(tmp_path, max_size=1_000_000)
    outbox.store(entries(range(90_000)))
    kept = await drain(outbox)
    assert 0 < outbox.dropped == 90_000 - len(kept) < 60_000
    assert kept == entries(range(outbox.dropped, 90_000))
    await outbox.close()
    assert (tmp_path / FILE).stat().st_size <= 1_000_000


async def test_on_a_full_disk_the_newest_wait_in_memory(tmp_path, monkeypatch):
    disk = SimpleNamespace(free=10**9)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: disk)
    monkeypatch.setattr(outbox_module, "MAX_UNSTORED", 3)
    outbox = make_outbox(tmp_path, min_free=50_000_000)
    outbox.store(entries([0]))
    await outbox.persist()
    disk.free = 0
    outbox.store(entries(range(1, 6)))
    assert await drain(outbox) == entries([0, 3, 4, 5])
    assert (outbox.dropped, outbox.fault[:16]) == (2, "the disk is full")
    disk.free = 10**9
    await outbox.persist()
    assert not outbox.fault
    await outbox.close()


async def test_a_damaged_store_is_set_aside(tmp_path):
    (tmp_path / FILE).parent.mkdir()
    (tmp_path / FILE).write_bytes(b"rubbish" * 1000)
    outbox = make_outbox(tmp_path)
    await outbox.persist()
    outbox.store(entries([1]))
    assert await drain(outbox) == entries([1])
    assert (outbox.fault, len(list(tmp_path.glob("sparkplug/damaged-*.sqlite")))) == ("", 1)
    await outbox.close()
