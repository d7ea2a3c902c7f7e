"""A real etcd on loopback, and a route to it that a test can cut.

async with Etcd(tmp_path / "etcd") as etcd:     # three members
    route = await etcd.route()                  # one for each bridge
    mapping["redundancy"] = {"etcd": route.urls, "name": "line1", "lease": "3s"}
    route.cut()                                 # nothing passes, and nothing says so
    route.mend()
    await (await etcd.leader()).kill()
"""

import asyncio
import contextlib
import json
import shutil
import signal

from tests.plant import execute, free_port, needs, until

needs_etcd = needs("etcd")


class Member:
    """One etcd process."""

    def __init__(self, folder, name, scheme):
        self.name = name
        self.port = free_port()
        self.url = f"{scheme}://127.0.0.1:{self.port}"
        self.peer_url = f"http://127.0.0.1:{free_port()}"
        self.data = folder / name
        self.log_file = folder / f"{name}.log"
        self.options = []
        self.process = None

    @property
    def running(self):
        return self.process is not None and self.process.returncode is None

    async def start(self):
        with self.log_file.open("ab") as log:
            self.process = await asyncio.create_subprocess_exec(
                *("etcd", "--name", self.name, "--data-dir", self.data, "--logger", "zap"),
                *("--listen-client-urls", self.url, "--advertise-client-urls", self.url),
                *("--listen-peer-urls", self.peer_url, "--initial-advertise-peer-urls", self.peer_url),
                *map(str, self.options),
                stdout=log,
                stderr=log,
            )

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    async def kill(self):
        if self.running:
            self.process.kill()
            await self.process.wait()


class Route:
    """A route relays TCP to each member. While it is cut it holds all bytes back, as a pulled cable does."""

    def __init__(self):
        self.urls = []
        self._whole = asyncio.Event()
        self._whole.set()
        self._servers = []
        self._relays = set()

    def cut(self):
        self._whole.clear()

    def mend(self):
        """What was held back arrives now, late."""
        self._whole.set()

    async def add(self, member):
        port = free_port()

        def accept(reader, writer):
            relay = asyncio.create_task(self._relay(reader, writer, member.port))
            self._relays.add(relay)
            relay.add_done_callback(self._relays.discard)

        self._servers.append(await asyncio.start_server(accept, "127.0.0.1", port))
        self.urls.append(member.url.replace(f":{member.port}", f":{port}"))

    async def _relay(self, reader, writer, port):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            await self._whole.wait()
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
            with contextlib.closing(far_writer):
                await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))

    async def _copy(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while True:
                data = await reader.read(65536)
                await self._whole.wait()
                if not data:
                    return
                writer.write(data)
                await writer.drain()

    async def close(self):
        for server in self._servers:
            server.close()
        for relay in self._relays:
            relay.cancel()
        await asyncio.gather(*self._relays, return_exceptions=True)


class Etcd:
    """A cluster. `election` is etcd's election timeout in seconds; its own default is 1.

    With `tls`, the paths of a CA's certificate and of the members' certificate and key, clients need a certificate.
    """

    def __init__(self, folder, members=3, election=0.5, tls=None):
        self.folder = folder
        self.members = [Member(folder, f"member{number}", "https" if tls else "http") for number in range(members)]
        self.urls = [member.url for member in self.members]
        self.ctl_options = []
        """For etcdctl. Add `--user` once logins are on."""
        self._routes = []
        options = ["--initial-cluster", ",".join(f"{member.name}={member.peer_url}" for member in self.members)]
        options += ["--election-timeout", round(election * 1000), "--heartbeat-interval", round(election * 100)]
        if tls:
            ca, certificate, key = tls
            options += ["--client-cert-auth", "--trusted-ca-file", ca, "--cert-file", certificate, "--key-file", key]
            self.ctl_options = ["--cacert", ca, "--cert", certificate, "--key", key]
        for member in self.members:
            member.options = options

    async def __aenter__(self):
        try:
            await self.start()
        except BaseException:
            await self.kill()
            raise
        return self

    async def __aexit__(self, *_):
        for route in self._routes:
            await route.close()
        await self.kill()
        self.erase()  # each member reserves 128 MB for its log

    async def start(self):
        """Start each member that is not running, and wait until the cluster answers."""
        self.folder.mkdir(parents=True, exist_ok=True)
        for member in self.members:
            if not member.running:
                await member.start()

        async def answers():
            return (await self._ctl("get", "any")).status == 0

        await until(answers, self.members[0].log_file.read_text)

    async def kill(self):
        for member in self.members:
            await member.kill()

    def erase(self):
        """After `kill`: lose all data."""
        for member in self.members:
            shutil.rmtree(member.data, ignore_errors=True)

    async def route(self):
        route = Route()
        self._routes.append(route)
        for member in self.members:
            await route.add(member)
        return route

    async def leader(self):
        async def find():
            for entry in json.loads((await self._ctl("endpoint", "status", "-w", "json")).out or "[]") or []:
                if entry["Status"].get("leader") == entry["Status"]["header"]["member_id"]:
                    return self.members[self.urls.index(entry["Endpoint"])]
            return None

        return await until(find)

    async def ctl(self, *arguments):
        """Run etcdctl, which must succeed, and return what it prints."""
        finished = await self._ctl(*arguments)
        assert finished.status == 0, finished.err
        return finished.out

    async def _ctl(self, *arguments):
        urls = ",".join(member.url for member in self.members if member.running)
        return await execute("etcdctl", "--endpoints", urls, *self.ctl_options, *arguments, env={"ETCDCTL_API": "3"})
