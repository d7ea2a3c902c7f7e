import contextlib
import fcntl
import gc
import os
import subprocess
import uuid
from pathlib import Path

import argon2
import pytest
from hypothesis import HealthCheck, settings

from bridge.testing import make_plant  # noqa: F401  (a fixture)
from tests.forking.client import Forker
from tests.plant import ROOT

pytest.register_assert_rewrite("tests.framing")

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=100,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

LONG_FILES = (
    "tests/deploy/test_wheel.py",
    "tests/southbound/mesa/test_conformance.py",
    "tests/southbound/modbus/test_conformance.py",
    "tests/northbound/web/test_page",
    "tests/southbound/moore/",
    "tests/southbound/mesa/",
    "tests/northbound/sparkplug/",
    "tests/interop/",
    "tests/test_tutorial.py",
)
"""The beginnings of their paths. These run long or mostly wait, so at the end of a run they would leave a core idle."""
OTHERS_BETWEEN = 2
"""So many other files follow each long one. If all jobs had a file that waits, a core would be idle too."""


@pytest.fixture(autouse=True, scope="session")
def own_home(tmp_path_factory):
    """No test may touch the state folder of whoever runs it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("home")))
        patch.delenv("FIELDBRIDGE_STATE", raising=False)
        yield


@pytest.fixture(autouse=True)
def own_bridges(tmp_path_factory, monkeypatch):
    """A command without --state must not find the bridge of an earlier test."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / "homes" / uuid.uuid4().hex))


def is_job(config):
    """Whether this process is one of xdist's. Their temporary folders have one parent, which is new for each run."""
    return hasattr(config, "workerinput")


@pytest.fixture(scope="session")
def forker(pytestconfig, tmp_path_factory):
    folder = tmp_path_factory.getbasetemp()
    forker = Forker(folder.parent if is_job(pytestconfig) else folder)
    try:
        if is_job(pytestconfig):
            forker.start()
        yield forker
    finally:
        forker.stop()


@pytest.fixture(autouse=True, scope="module")
def forker_of_file(request):
    """None where processes start afresh. Starting the forker blocks, so it must come before a file's shared bridge."""
    measures = any(request.path.is_relative_to(ROOT / "tests" / folder) for folder in ("faults", "benchmarks"))
    if measures or os.environ.get("FRESH_PROCESSES"):
        return None
    return request.getfixturevalue("forker")


@pytest.fixture(autouse=True)
def forked_processes(request, monkeypatch, forker_of_file):
    """The command and its workers start without importing again. tests/forking/client.py says how, and when not."""
    if forker_of_file and not request.node.get_closest_marker("fresh_processes"):
        monkeypatch.setattr(subprocess, "_fork_exec", forker_of_file.fork_exec)


@pytest.fixture(autouse=True, scope="session")
def cheap_passwords():
    """A password that a test stores itself is quick to hash and to check. `fieldbridge user` hashes in earnest."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bridge.storage.users.hasher", argon2.PasswordHasher(time_cost=1, memory_cost=8, parallelism=1))
        yield


def pytest_configure(config):
    config.addinivalue_line("markers", "fresh_processes: no process of this test is forked from a server")


@pytest.hookimpl(wrapper=True)
def pytest_collection(session):
    """What collecting makes lasts for the whole run, so the garbage collector need never look at it."""
    gc.disable()
    try:
        with first_job_alone(session.config):
            return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_collection_modifyitems(config, items):
    """xdist hands out the long files early, between the others. These keep their order."""
    if not is_job(config):
        return
    files = list(dict.fromkeys(file_of(item) for item in items))
    long = dict.fromkeys(file for start in LONG_FILES for file in files if file.startswith(start))
    others = [file for file in files if file not in long]
    places = {file: number * OTHERS_BETWEEN - 0.5 for number, file in enumerate(long)}
    places |= {file: number for number, file in enumerate(others)}
    items.sort(key=lambda item: places[file_of(item)])


def file_of(item):
    return item.nodeid.partition("::")[0]


@contextlib.contextmanager
def first_job_alone(config):
    """One of xdist's jobs compiles the files, and the others wait for it instead of compiling them too."""
    if not is_job(config):
        yield
        return
    marker = Path(config.option.basetemp).parent / "collected"
    with marker.open("a+") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        if marker.read_text():
            fcntl.flock(file, fcntl.LOCK_UN)
        yield
        file.write("done\n")


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("FAIL_ON_SKIP") and reporter and reporter.stats.get("skipped"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
