"""python -m tests.benchmarks [ROW...]: measures the installed bridge beside its peers. See docs/performance.md."""

import argparse
import asyncio
import gc
import logging
import os
import platform
import selectors
import sys
import tempfile
import time
import traceback
from pathlib import Path

from bridge.runtime import logs
from tests.benchmarks import baseline
from tests.benchmarks import history as history_benchmark
from tests.benchmarks.alarms import alarms
from tests.benchmarks.figures import Figure, Size
from tests.benchmarks.idle import idle
from tests.benchmarks.modbus import modbus
from tests.benchmarks.scale import scale
from tests.benchmarks.subscriptions import changes, subscribers
from tests.benchmarks.watchdog import stalls, watchdog
from tests.benchmarks.wire import scan, write


async def history(_folder, size):
    """Storing and reading history"""
    figures = await asyncio.to_thread(history_benchmark.measure, size.history_samples, 4 * size.seconds)
    return [Figure(name, value) for name, value in figures.items()]


ROWS = {
    row.__name__: row
    for row in (changes, subscribers, modbus, scan, write, scale, idle, stalls, watchdog, alarms, history)
}
COMPARISONS = {row.__name__: row for row in baseline.ROWS}
"""The rows that need a baseline."""


def _loop():
    """select() sleeps to the microsecond. epoll rounds up to milliseconds, which a simulator would add to its line."""
    return asyncio.SelectorEventLoop(selectors.SelectSelector())


def _measure(name, size):
    """Prints the row, and returns whether it met its targets."""
    row = (ROWS | COMPARISONS)[name]
    print(f"\n{name}: {row.__doc__}", flush=True)
    began = time.monotonic()
    try:
        with tempfile.TemporaryDirectory() as folder, asyncio.Runner(loop_factory=_loop) as runner:
            figures = runner.run(row(Path(folder), size))
    except Exception:
        traceback.print_exc()
        return False
    print(*figures, f"  ({time.monotonic() - began:.0f} s)", sep="\n", flush=True)
    return not any(figure.missed for figure in figures)


def main(arguments=None):
    known = ", ".join(ROWS | COMPARISONS)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"{known}. Default: all")
    parser.add_argument(
        "--baseline", default="", help=f"a commit or an installed command, for {', '.join(COMPARISONS)}"
    )
    for name, default in Size._field_defaults.items():
        if name != "baseline":
            parser.add_argument(f"--{name.replace('_', '-')}", type=type(default), default=default, help=f"{default:,}")
    options = vars(parser.parse_args(arguments))
    rows = options.pop("rows") or [*ROWS, *(COMPARISONS if options["baseline"] else ())]
    for row in rows:
        if row not in ROWS | COMPARISONS:
            parser.error(f"there is no row {row}. There are {known}.")
        if row in COMPARISONS and not options["baseline"]:
            parser.error(f"the row {row} needs --baseline.")
    began = time.monotonic()
    print(f"{os.cpu_count()} cores, load {os.getloadavg()[0]:.2f}, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory() as folder:
        try:
            options["baseline"] = options["baseline"] and baseline.install(options["baseline"], Path(folder))
        except ValueError as error:
            parser.error(str(error))
        failed = [row for row in rows if not _measure(row, Size(**options))]
    print(f"\nThe run took {(time.monotonic() - began) / 60:.1f} minutes.")
    print(f"Missed or failed: {', '.join(failed)}" if failed else "Every target is met.")
    return int(bool(failed))


if __name__ == "__main__":
    logs.configure("warning")
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    gc.freeze()  # a full collection would stop the simulators for longer than any gap that is looked for
    sys.exit(main())
