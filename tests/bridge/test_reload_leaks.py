"""Large reloads hide their tags from the garbage collector. That must keep nothing else in memory for ever."""

import asyncio
import json
import signal

from tests.benchmarks.processes import bridge, opcua, save
from tests.benchmarks.subscriber import Habit, await_ramp, connect, subscribed
from tests.plant import free_port, until

TAGS = 20_000

PROBE = """
import gc, json, os, pathlib, signal

def report(*_):
    gc.collect()
    gc.unfreeze()
    gc.set_debug(gc.DEBUG_SAVEALL)
    gc.collect()
    gc.set_debug(0)
    lost = {type(item).__name__ for item in gc.garbage if type(item).__module__.startswith(("bridge", "north", "ramp"))}
    path = pathlib.Path(__file__).with_name(f"{os.getpid()}.part")
    path.write_text(json.dumps(sorted(lost)))
    path.rename(path.with_suffix(".json"))

signal.signal(signal.SIGUSR2, report)
"""


async def test_neither_process_keeps_what_has_ended(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(PROBE)
    port, large = free_port(), {"driver": "ramp", "count": TAGS, "scan": "1h"}

    def mapping(**devices):
        return {"opcua": opcua(port), "devices": {"small": {"driver": "ramp", "count": 1}, **devices}}

    async def reload(**devices):
        before = len(program.logged("reload"))
        save(tmp_path, mapping(**devices))
        program.process.send_signal(signal.SIGHUP)
        await until(lambda: program.logged("reload")[before:])

    async with bridge(tmp_path, mapping(ramp=large, gone=large | {"count": 10}), port) as program:
        async with connect(port) as client:
            await await_ramp(client, TAGS)
            async with subscribed(port, 10, Habit()):
                await reload(ramp=large | {"count": TAGS + 1})  # the device is restarted
                await await_ramp(client, TAGS + 1)
        await reload()
        family = program.family()
        for process in family:
            process.send_signal(signal.SIGUSR2)
        await until(lambda: all((tmp_path / f"{process.pid}.json").exists() for process in family))
    reports = [json.loads(await asyncio.to_thread((tmp_path / f"{one.pid}.json").read_text)) for one in family]
    assert reports == [[], []]
