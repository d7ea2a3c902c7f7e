"""A fork server: it imports the product once, and then forks a copy of itself for each process that a test starts.

    python -P server.py worker|command DESCRIPTOR PADDING

PADDING only reserves room for the copy's own command line. See client.py for the other side.
"""

import asyncio
import atexit
import contextlib
import ctypes
import fcntl
import gc
import importlib
import io
import json
import os
import pkgutil
import runpy
import signal
import socket
import sys
import threading
import typing
from pathlib import Path

MAX_REQUEST = 200_000
MAX_DESCRIPTORS = 32


def import_all(package):
    for module in pkgutil.iter_modules(importlib.import_module(package).__path__, f"{package}."):
        if module.name == "bridge.testing" or module.name.endswith(".__main__"):
            continue
        with contextlib.suppress(ImportError):  # the copy meets it again, and reports it as the product does
            if module.ispkg:
                import_all(module.name)
            else:
                importlib.import_module(module.name)


def import_product(kind):
    gc.disable()
    importlib.import_module("bridge.worker.process")
    import_all("southbound")
    if kind == "command":
        import_all("bridge")
        import_all("northbound")
    plugins = importlib.import_module("bridge.plugins")
    for group in typing.get_args(plugins.Group):
        plugins.names(group)
    gc.freeze()
    gc.enable()


def serve(link):
    """Returns only in a copy, with its request and descriptors."""
    link.send(b"ready")
    while True:
        request, descriptors, _, _ = socket.recv_fds(link, MAX_REQUEST, MAX_DESCRIPTORS)
        if not request:
            os._exit(0)
        middle = os.fork()
        if middle == 0:
            copy = os.fork()
            if copy == 0:
                return json.loads(request), descriptors
            link.send(b"%d" % copy)
            os._exit(0)  # the copy is now an orphan, and the client adopts it
        for descriptor in descriptors:
            os.close(descriptor)
        os.waitpid(middle, 0)
        link.send(b"adopted")


def renumber(descriptors, numbers):
    spares = [fcntl.fcntl(descriptor, fcntl.F_DUPFD, max(numbers) + 1) for descriptor in descriptors]
    for descriptor in descriptors:
        os.close(descriptor)
    for spare, number in zip(spares, numbers, strict=True):
        os.dup2(spare, number)
        os.close(spare)


def reopen(stream):
    """A stream remembers whether its file can seek and is a terminal, and the descriptor is now another file's."""
    number = stream.fileno()
    binary = io.FileIO(number, "r" if number == 0 else "w", closefd=False)
    if number == 0:
        binary = io.BufferedReader(binary)
    elif not stream.write_through:
        binary = io.BufferedWriter(binary)
    by_line = number == 2 or os.isatty(number)
    return io.TextIOWrapper(binary, stream.encoding, stream.errors, "\n", by_line, stream.write_through)


def set_command_line(words):
    """The product finds other bridges by /proc/PID/cmdline. Slashes before the program's path fill the room."""
    fields = Path("/proc/self/stat").read_text().rpartition(")")[2].split()
    start, end = int(fields[45]), int(fields[46])  # arg_start and arg_end
    line = b"".join(os.fsencode(word) + b"\0" for word in words).rjust(end - start, b"/")
    assert len(line) == end - start
    ctypes.memmove(start, line, len(line))


def become(request, descriptors):
    """Take on all that a new process would have been given."""
    renumber(descriptors, request["descriptors"])
    os.chdir(request["folder"])
    os.environ.clear()
    os.environ.update(request["environment"])
    if request["new_session"]:
        os.setsid()
    sys.stdin, sys.stdout, sys.stderr = map(reopen, (sys.stdin, sys.stdout, sys.stderr))
    set_command_line(request["command_line"])
    os.close(request["started"])


def run(kind, command_line):
    """Returns the exit status."""
    try:
        if kind == "worker":
            sys.argv = command_line[3:]
            runpy.run_module("bridge.worker", run_name="__main__")
        else:
            sys.argv = command_line[1:]
            runpy.run_path(sys.argv[0], run_name="__main__")
    except SystemExit as end:
        if not isinstance(end.code, int | None):
            raise
        return end.code or 0
    return 0


def leave(status):
    """End as Python does, but free no module: that would copy every page that is shared with the server."""
    threading._shutdown()
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


class FirstWorker:
    """The first worker of a forked bridge. It is forked before the bridge has a thread or a loop, and then waits.

    It has as much of `asyncio.subprocess.Process` as the bridge uses. Later workers start as they do for a user.
    """

    def __init__(self):
        self.returncode = None
        self._link, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self.pid = os.fork()
        if self.pid == 0:
            self._link.close()
            self._await_request(theirs)
        theirs.close()
        self._start_afresh, asyncio.create_subprocess_exec = asyncio.create_subprocess_exec, self._start

    def _await_request(self, link):
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # as in a worker
        with link:
            message, descriptors, _, _ = socket.recv_fds(link, MAX_REQUEST, MAX_DESCRIPTORS)
        if not message:
            os._exit(0)
        request = json.loads(message)
        become(request, descriptors)
        leave(run("worker", request["command_line"]))

    async def _start(self, *words, **options):
        if words[1:4] != ("-P", "-m", "bridge.worker"):
            return await self._start_afresh(*words, **options)
        asyncio.create_subprocess_exec = self._start_afresh
        assert options.keys() == {"stdin", "pass_fds", "start_new_session"}, "start the forked worker in the same way"
        has_started, started = os.pipe()
        with self._link, Path(os.devnull).open("rb") as nothing:
            descriptors = {0: nothing.fileno()} | {number: number for number in (*options["pass_fds"], started)}
            request = {
                "command_line": words,
                "descriptors": list(descriptors),
                "started": started,
                "folder": ".",
                "environment": dict(os.environ),
                "new_session": options["start_new_session"],
            }
            socket.send_fds(self._link, [json.dumps(request).encode()], list(descriptors.values()))
        os.close(started)
        os.read(has_started, 1)
        os.close(has_started)
        return self

    def kill(self):
        if self.returncode is None:
            os.kill(self.pid, signal.SIGKILL)

    async def wait(self):
        while self.returncode is None:
            pid, status = os.waitpid(self.pid, os.WNOHANG)
            if pid:
                self.returncode = os.waitstatus_to_exitcode(status)
            else:
                await asyncio.sleep(0.005)  # the bridge waits only for a worker that it has killed
        return self.returncode


def main():
    kind = sys.argv[1]
    import_product(kind)
    with socket.socket(fileno=int(sys.argv[2])) as link:
        request, descriptors = serve(link)
    become(request, descriptors)
    if kind == "command" and request["command_line"][2:3] == ["run"]:
        FirstWorker()
    leave(run(kind, request["command_line"]))


if __name__ == "__main__":
    main()
