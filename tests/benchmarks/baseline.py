"""This bridge beside a release, in one run. The two take turns, so that a noisy spell of the machine hits both."""

import asyncio
import compileall
import contextlib
import shutil
import statistics
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

from tests.benchmarks import reads as asking
from tests.benchmarks.figures import Figure, ratio, require
from tests.benchmarks.idle import idle_demo
from tests.benchmarks.processes import MEASURED, ramp_bridge
from tests.benchmarks.ramp import address
from tests.benchmarks.scale import SCAN
from tests.benchmarks.subscriber import PATIENCE, Habit, await_ramp, connect, session, subscribed, value_of
from tests.benchmarks.subscriptions import FLAT_OUT
from tests.benchmarks.watchdog import Gaps
from tests.plant import COMMAND, ROOT, execute, until


def install(baseline, folder):
    """The command of the baseline, which is an installed command already, or a commit to install in `folder`."""
    _compile(ROOT)
    if command := shutil.which(baseline):
        return str(Path(command).absolute())
    archive = subprocess.run(["git", "archive", "--end-of-options", baseline], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise ValueError(f"the baseline {baseline} is neither a command nor a commit of this repository.")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    subprocess.run([sys.executable, "-m", "venv", ".venv"], cwd=folder, check=True)
    pip = [".venv/bin/pip", "install", "-q", "-c", "constraints.txt", "-e", ".[can,sparkplug]"]
    subprocess.run(pip, cwd=folder, check=True)
    _compile(folder)
    return str(folder / ".venv/bin/fieldbridge")


def _compile(root):
    """As an installation does. Where Python is told to write no bytecode, each start would pay for compiling."""
    for package in ("bridge", "northbound", "southbound"):
        compileall.compile_dir(root / package, quiet=1)


class Comparison:
    """A comparison gathers the same measures of both bridges."""

    def __init__(self, folder, size):
        self._folder, self._size = folder, size
        self._taken = defaultdict(lambda: defaultdict(list))

    def turns(self, rounds=1):
        """Whose turn it is, and a new folder. A bridge that is started meanwhile is that one."""
        for number in range(rounds):
            for who, command in (("now", COMMAND), ("baseline", self._size.baseline)):
                token = MEASURED.set(command)
                try:
                    yield who, self._folder / f"{who}-{number}"
                finally:
                    MEASURED.reset(token)

    def note(self, who, name, value, unit, share=None):
        """`share` is the target: the most that this bridge may take of what the baseline does."""
        self._taken[name, unit, share][who].append(value)

    def figures(self):
        figures = []
        for (name, unit, share), taken in self._taken.items():
            now, before = statistics.median(taken["now"]), statistics.median(taken["baseline"])
            figures += [
                Figure(name, now, unit),
                Figure("    the baseline", before, unit),
                ratio("    ratio", taken["now"], taken["baseline"], at_most=share),
            ]
        return figures


async def _ask_in_turn(folder, size, tags, scan, questions, **sections):
    """`questions(client)` gives each one's name, its function and its target."""
    comparison, asked, programs = Comparison(folder, size), defaultdict(list), []
    async with contextlib.AsyncExitStack() as stack:
        for who, home in comparison.turns():
            program, port = await stack.enter_async_context(ramp_bridge(home, tags, scan, sections))
            programs.append(program)
            for encrypted in (False, True):
                client = await stack.enter_async_context(session(port, encrypted, home / "state"))
                await await_ramp(client, tags)
                for name, ask, share in await questions(client):
                    key = (f"{name}, encrypted", None) if encrypted else (name, share)
                    asked[key].append((who, program, ask))
        loads = await asyncio.gather(*(asking.resting_load(program, 2 * SCAN) for program in programs))
        resting = dict(zip(programs, loads, strict=True))
        for _ in range(2 * size.rounds):
            for (name, share), both in asked.items():
                for who, program, ask in both:
                    cost = await asking.cost(program, ask, size.seconds / 4, resting[program])
                    comparison.note(who, name, cost, "µs", share)
    return comparison.figures()


async def reads(folder, size):
    """CPU for Read and Browse, while each tag changes once a second"""
    tags, many = size.tags, min(asking.MANY, size.tags)

    async def questions(client):
        return [
            (f"a value in a Read of {many:,} that is repeated", asking.reader(client, tags, many, True), 1 / 20),
            (f"a value in a Read of {many:,} that is never repeated", asking.reader(client, tags, many, False), 1 / 5),
            ("a Read of one", asking.reader(client, tags, 1, True), 1 / 4),
            ("a tag in a Browse of all", asking.browser(client, tags), None),
        ]

    return await _ask_in_turn(folder, size, tags, SCAN, questions)


async def history_reads(folder, size):
    """CPU for HistoryRead, while the tags are being recorded"""

    async def questions(client):
        return [("a sample in a raw read of 10 tags, 200 of each", await asking.historian(client, 10, 200), None)]

    return await _ask_in_turn(folder, size, 10, 0.02, questions, history={"tags": ["ramp.f*"]})


async def _longest_wait(client, gaps):
    while True:
        await client.get_node("ns=2;s=ramp._status.online").read_value()
        gaps.mark()
        await asyncio.sleep(0.005)


async def large(folder, size):
    """A large plant: CPU until a client can read, memory, and subscribing to all of it"""
    comparison, tags = Comparison(folder, size), 10 * size.tags
    for who, home in comparison.turns(min(size.rounds, 3)):
        # One scan only, so that no changes are counted towards the subscribing.
        async with ramp_bridge(home, tags, 3600) as (program, port), connect(port) as client:
            await await_ramp(client, tags)
            comparison.note(who, f"{tags:,} tags: start", program.cpu(), "s", 1 / 2)
            comparison.note(who, f"{tags:,} tags: memory", program.memory(), "MB", 0.7)
            before, gaps = program.cpu(), Gaps(program.main_cpu)
            waiting = asyncio.create_task(_longest_wait(client, gaps))
            try:
                async with subscribed(port, tags, Habit(queue=10)) as subscriber:
                    comparison.note(who, "subscribing to all", program.cpu() - before, "s", 1 / 5)
                    comparison.note(who, "meanwhile, most CPU between two answers to another client", gaps.take(), "ms")
                    comparison.note(who, "memory with all subscribed", program.memory(), "MB")
                    await subscriber.check()
                    subscriber.require_all_seen()
            finally:
                waiting.cancel()
    return comparison.figures()


async def listed(folder, size):
    """The same plant with an entry in the mapping for each tag"""
    comparison, tags = Comparison(folder, size), 10 * size.tags
    names = {address(number): {"unit": "V", "description": f"Input {number}"} for number in range(tags)}
    for who, home in comparison.turns(min(size.rounds, 3)):
        async with (
            ramp_bridge(home, tags, 3600, expose="listed", tags=names) as (program, port),
            connect(port) as client,
        ):
            await await_ramp(client, tags)
            comparison.note(who, f"{tags:,} entries: start", program.cpu(), "s", 1 / 3)
            comparison.note(who, f"{tags:,} entries: memory", program.memory(), "MB", 0.5)
    return comparison.figures()


async def _cost_of_change(program, client, subscriber, size):
    """Microseconds of CPU. The changes are counted at the server, so that a backlog in the client does not count.

    Afterwards the subscriber must get every one of them.
    """

    async def sample():
        return await value_of(client, size.tags - 1), program.cpu()

    async def all_came():
        await subscriber.check()
        latest = subscriber._checker.latest
        return None not in latest and latest[-1] >= last

    await asyncio.sleep(size.seconds / 4)
    first, cpu_before = await sample()
    await asyncio.sleep(size.seconds)
    last, cpu_after = await sample()
    require(first is not None and last is not None and last > first, "the ramp is Bad, or stands still")
    await until(all_came, "every change has come", PATIENCE)
    return 1e6 * (cpu_after - cpu_before) / (last - first)  # a tag's value grows by one for each change of any tag


async def running(folder, size):
    """CPU for a change on its way to a subscriber, and for the demo plant with no client"""
    comparison = Comparison(folder, size)
    # Both run the baseline's demo, as a newer one may have keys that it does not know.
    where = "from importlib.resources import files; print(files('bridge') / 'demo.yaml')"
    found = await execute(Path(size.baseline).resolve().with_name("python"), "-P", "-c", where)
    require(found.status == 0, found.err)
    demo = Path(found.out.strip())
    for who, home in comparison.turns(size.rounds):
        async with (
            ramp_bridge(home / "ramp", size.tags, FLAT_OUT) as (program, port),
            connect(port) as client,
            subscribed(port, size.tags, Habit(queue=200)) as subscriber,
        ):
            comparison.note(who, "a change", await _cost_of_change(program, client, subscriber, size), "µs", 0.7)
    for who, home in comparison.turns(min(size.rounds, 3)):
        load, _ = await idle_demo(home / "demo", size, "10ms", demo)
        comparison.note(who, "the demo, with Mesa cycles of 10 ms", load, "% of core", 0.5)
    return comparison.figures()


ROWS = reads, history_reads, large, listed, running
