"""Forks the command and its workers from a server that has already imported the product.

The tests start hundreds of processes, and importing is most of what each costs. A forked one is still a real
child of the test, with its own descriptors, environment, folder, command line, signals and exit status.

These start as they do for a user:
- All processes of a test with the mark `fresh_processes`, and of any test if FRESH_PROCESSES is set.
- The first use of each command in a run. So each one is also tried with only its own imports.
- Without xdist, the first few of each kind. So a short run needs no server.
- One with other variables that Python or the linker reads at its start, such as PYTHONPATH.
- One that is started by another program, such as a shell. Only a forked `fieldbridge run` forks its first worker.
"""

import contextlib
import ctypes
import json
import os
import select
import socket
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from bridge.testing.processes import COMMAND

WORKER = [sys.executable, "-P", "-m", "bridge.worker"]
FRESH_STARTS = 3
"""So many processes of a kind start before its server does."""
MAX_COMMAND_LINE = 2000
READ_AT_START = ("PYTHON", "LD_", "LC_", "LANG", "TZ")
PR_SET_CHILD_SUBREAPER = 36

_fork_exec = subprocess._fork_exec
_libc = ctypes.CDLL(None)


class Start(NamedTuple):
    """The leading arguments of `subprocess._fork_exec`, through which `subprocess` and `asyncio` start a process."""

    words: list
    programs: Any
    close_others: bool
    kept: tuple
    folder: Any
    variables: list | None
    stdin: int
    parents_stdin: int
    parents_stdout: int
    stdout: int
    parents_stderr: int
    stderr: int
    parents_started: int
    started: int
    """The parent waits until the child has closed this."""
    restore_signals: bool
    new_session: bool
    process_group: int
    group: int | None
    groups: list | None
    user: int | None
    umask: int
    before_exec: Any

    def is_plain(self):
        rare = self.process_group, self.group, self.groups, self.user, self.umask, self.before_exec
        return rare == (-1, None, None, None, -1, None)

    def environment(self):
        if self.variables is None:
            return dict(os.environ)
        return dict(os.fsdecode(variable).split("=", 1) for variable in self.variables)

    def descriptors(self):
        """Ours, by the number that each has in the child."""
        standard = enumerate([self.stdin, self.stdout, self.stderr])
        given = {number: number if ours == -1 else ours for number, ours in standard}
        return given | {number: number for number in self.kept}


def read_at_start(environment):
    return {name: value for name, value in environment.items() if name.startswith(READ_AT_START)}


@contextlib.contextmanager
def adopting_orphans():
    assert _libc.prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) == 0
    try:
        yield
    finally:
        _libc.prctl(PR_SET_CHILD_SUBREAPER, 0, 0, 0, 0)


class ForkServer:
    """The process that server.py runs for one kind of child."""

    def __init__(self, kind, environment):
        self.kind = kind
        self._environment = environment
        self._starts = 0
        self._process = None
        self._ready = False

    def is_ready(self):
        """Starts the server when it is due. This never waits, as simulators may be running on the caller's loop."""
        self._starts += 1
        if self._process is None and self._starts > FRESH_STARTS:
            self.start()
        if self._process and not self._ready and select.select([self._link], [], [], 0)[0]:
            self.wait_until_ready()
        return self._ready

    def wait_until_ready(self):
        assert self._link.recv(100) == b"ready", "the fork server could not import the product"
        self._ready = True

    def start(self):
        self._link, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        script = Path(__file__).with_name("server.py")
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", script, self.kind, str(theirs.fileno()), "-" * MAX_COMMAND_LINE],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=self._environment,
                cwd="/",
            )

    def fork(self, start, command_line):
        """Returns the id of the new child."""
        descriptors = start.descriptors()
        request = {
            "command_line": command_line,
            "descriptors": list(descriptors),
            "started": start.started,
            "folder": str(Path(os.fsdecode(start.folder or ".")).absolute()),
            "environment": start.environment(),
            "new_session": start.new_session,
        }
        with adopting_orphans():
            socket.send_fds(self._link, [json.dumps(request).encode()], list(descriptors.values()))
            pid = int(self._link.recv(100))
            assert self._link.recv(100) == b"adopted"
        return pid

    def stop(self):
        if self._process:
            self._link.close()
            self._process.kill()
            self._process.wait()


class Forker:
    """The forker's `fork_exec` stands in for `subprocess._fork_exec`."""

    def __init__(self, folder):
        """All jobs of a run share `folder`. It has a file for each command that has been used."""
        self._folder = folder
        environment = dict(os.environ)
        self.workers = ForkServer("worker", environment)
        self.commands = ForkServer("command", environment)
        self._read_at_start = read_at_start(environment)
        self._lock = threading.Lock()

    def fork_exec(self, *arguments):
        start = Start(*arguments[: len(Start._fields)])
        words = [os.fsdecode(word) for word in start.words]
        if words[: len(WORKER)] == WORKER:
            server, command_line = self.workers, words
        elif words[0] == COMMAND and self._was_used("".join(words[1:2])):
            server, command_line = self.commands, [sys.executable, *words]
        else:
            return _fork_exec(*arguments)
        fits = len(os.fsencode(" ".join(command_line))) < MAX_COMMAND_LINE
        if fits and start.is_plain() and read_at_start(start.environment()) == self._read_at_start:
            with self._lock:
                if server.is_ready():
                    return server.fork(start, command_line)
        return _fork_exec(*arguments)

    def _was_used(self, command):
        try:
            (self._folder / f"used-{quote(command, safe='')[:50]}").touch(exist_ok=False)
        except FileExistsError:
            return True
        return False

    def start(self):
        for server in self.workers, self.commands:
            server.start()
            server.wait_until_ready()

    def stop(self):
        self.workers.stop()
        self.commands.stop()
