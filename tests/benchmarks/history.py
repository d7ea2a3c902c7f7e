"""How fast history is stored, and how the time of a read depends on the size of the file.

    python -m tests.benchmarks.history [SAMPLES]

The real core and recorder run in this process, and the changes go straight into the tag store.
"""

import asyncio
import random
import statistics
import sys
import tempfile
import time
from pathlib import Path

import uvloop

from bridge.history import EARLIEST, LATEST, SECOND
from bridge.runtime import logs
from bridge.values import Quality
from northbound.history.archive import FILE
from northbound.history.reader import reading
from tests.northbound.history.rig import Rig, archive, spec, tag

TAGS = 2000
RATE = 20_000
SECONDS = 20
BLOCK = 100
"""Tags that one read of a device brings."""
READ_TAGS = 100
PAGE = 500


async def _store(folder, rate, max_size, seconds):
    """`rate` None: as fast as the recorder takes them."""
    async with Rig(folder, [spec(f"t{n}") for n in range(TAGS)], history={"max_size": max_size}) as rig:
        store, counters = rig.bridge.store, rig.recorder.counters
        tags, values = list(store), [random.random() for _ in range(BLOCK)]
        began, cpu, sent, waiting = time.monotonic(), time.process_time(), 0, 0
        while (elapsed := time.monotonic() - began) < seconds:
            waiting = max(waiting, sent - counters()["samples_stored_total"])
            while sent < elapsed * rate if rate else counters()["samples_waiting"] < 50_000:
                store.update(tags[sent % TAGS :][:BLOCK], values, Quality.GOOD, time.time())
                sent += BLOCK
            await asyncio.sleep(0.01)
        await rig.samples("t0")  # waits for the last write
        elapsed, cpu, counted = time.monotonic() - began, time.process_time() - cpu, counters()
    assert counted["samples_stored_total"] == sent, counted
    if max_size == "1GB":
        with reading(rig.state.folder) as reader:
            assert len(list(reader.track("rig.t0").between(EARLIEST, LATEST))) == -(-sent // TAGS) + 1
    return {"per_second": sent / elapsed, "cpu_percent": 100 * cpu / elapsed, "longest_lag_s": waiting * elapsed / sent}


def _read(folder, largest):
    """The median time to open the file and read one page of one tag at a random place."""
    tags, start, seconds, results = [tag(f"t{n}") for n in range(READ_TAGS)], int(time.time()) - 10 * 86400, 0, {}
    for size in (largest // 100, largest // 10, largest):
        with archive(folder, max_size="100GB") as file:
            while seconds * READ_TAGS < size:
                moments = range(start + seconds, start + seconds + PAGE)
                file.append([(t, m, Quality.GOOD, random.random()) for m in moments for t in tags], moments[-1])
                file.tidy(moments[-1])
                seconds += PAGE
        times = []
        for _ in range(200):
            low = (start + random.randrange(seconds - PAGE + 1)) * SECOND
            began, cpu = time.perf_counter(), time.thread_time()
            with reading(folder) as reader:
                track = reader.track(random.choice(tags).name)
                page = list(track.between(low, low + (PAGE - 1) * SECOND, expect=PAGE + 2))
            times.append((time.perf_counter() - began, time.thread_time() - cpu))
            assert len(page) >= PAGE
        wall, cpu = (1000 * statistics.median(column) for column in zip(*times, strict=True))
        results[size] = {"ms": wall, "cpu_ms": cpu, "file_mb": (folder / FILE).stat().st_size / 1e6}
    return results


def measure(samples=10_000_000, seconds=SECONDS):
    """Returns each figure by its name."""
    figures = {}
    for name, rate, max_size in (("paced", RATE, "1GB"), ("paced_at_max_size", RATE, "4MB"), ("flat_out", None, "1GB")):
        with tempfile.TemporaryDirectory() as folder:
            stored = uvloop.run(_store(Path(folder), rate, max_size, seconds))
            figures |= {f"store_{name}_{key}": value for key, value in stored.items()}
    with tempfile.TemporaryDirectory() as folder:
        for size, result in _read(Path(folder), samples).items():
            figures |= {f"read_of_{size}_{key}": value for key, value in result.items()}
    return figures


if __name__ == "__main__":
    logs.configure("warning")
    for name, figure in measure(*map(int, sys.argv[1:])).items():
        print(f"{name:45}{figure:12,.2f}")
