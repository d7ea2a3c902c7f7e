"""Clients that behave badly. None of them gives any device the right to be Bad."""

import asyncio
import contextlib
import socket
import struct
from collections import Counter

from asyncua import ua

from bridge.writes import QUEUE_LIMIT, QUEUE_WAIT
from tests.faults.record import GOOD
from tests.faults.subjects import BYSTANDER
from tests.faults.witnesses import ModbusClient, connected, opcua_client, write_value
from tests.northbound.opcua.client import Watcher, node
from tests.plant import PATIENCE

STORM = 100
"""More than either server has room for beside the witnesses."""
SHORTEST_SESSION = 5000


def _reset(transport):
    """Leave with no goodbye, as a computer that has restarted does."""
    with contextlib.suppress(OSError):
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    transport.abort()


def _modbus_read(site):
    unit, address, _ = site.record.listings[0][1][f"{BYSTANDER.name}._status.last_error"]
    return struct.pack(">HHHBBHH", 1, 0, 6, unit, 3, address, 120)


def _opening(site, server):
    hello = struct.pack("<4sI5Ii", b"HELF", 32, 0, 65535, 65535, 0, 0, -1)
    return {"modbus": _modbus_read(site), "opcua": hello, "web": b"GET /metrics HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n"}[
        server
    ]


@contextlib.asynccontextmanager
async def _subscriber(site):
    """A client with a subscription, and its transport. It leaves its session behind."""
    client = opcua_client(site)
    client.session_timeout = SHORTEST_SESSION
    async with connected(client):
        subscription = await client.create_subscription(10, Watcher())
        await subscription.subscribe_data_change([node(client, f"{one.name}.input") for one in site.subjects])
        transport = client.uaclient.protocol.transport
        try:
            yield client, transport
        finally:
            _reset(transport)
            await asyncio.sleep(0)


async def vanishing(campaign, random):
    """Clients that go in the middle of a session or of a frame."""
    site = campaign.site
    for _ in range(3):
        async with _subscriber(site):
            await asyncio.sleep(random.uniform(0, 0.2))
    for server, port in list(site.ports.items()) * 3:
        _, writer = await asyncio.open_connection("127.0.0.1", port)
        opening = _opening(site, server)
        writer.write(opening[: random.randint(1, len(opening))])
        await asyncio.sleep(0.02)
        _reset(writer.transport)


async def deaf(campaign, _random):
    """Clients that ask and never read. Modbus must drop its one, and count it."""
    site, loop = campaign.site, asyncio.get_running_loop()
    before = (await site.metrics())["modbus_connections_unread_total"]
    async with _subscriber(site) as (client, transport):
        transport.pause_reading()
        tags = [node(client, f"{BYSTANDER.name}._status.last_error")] * 200
        reads = [asyncio.create_task(client.read_attributes(tags)) for _ in range(10)]
        with socket.socket() as link:
            link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            link.setblocking(False)
            await loop.sock_connect(link, ("127.0.0.1", site.ports["modbus"]))
            with contextlib.suppress(ConnectionError, TimeoutError):
                async with asyncio.timeout(PATIENCE):
                    for _ in range(200):  # 25 MB of replies, well beyond what the kernel holds
                        await loop.sock_sendall(link, _modbus_read(site) * 500)
                        await asyncio.sleep(0.01)

            async def counted():
                return (await site.metrics())["modbus_connections_unread_total"] > before

            await site.expect(7, "a client that never reads is dropped", counted)
    for read in reads:
        read.cancel()
    await asyncio.gather(*reads, return_exceptions=True)


async def storm(campaign, random):
    """Many connections at once, again and again, with good openings and with rubbish."""
    site = campaign.site

    async def visit(server, data):
        # A full Modbus server closes the longest-idle connection of the busiest host. That must not be the witnesses'.
        source = "127.0.0.2" if server == "modbus" else "127.0.0.1"
        with contextlib.suppress(OSError):
            _, writer = await asyncio.open_connection("127.0.0.1", site.ports[server], local_addr=(source, 0))
            writer.write(data)
            await asyncio.sleep(0.3)
            _reset(writer.transport)

    for server in ("modbus", "opcua", "modbus", "opcua", "web"):
        count = STORM if server != "web" else 10
        openings = [random.choice([_opening(site, server), b"", random.randbytes(40)]) for _ in range(count)]
        await asyncio.gather(*(visit(server, data) for data in openings))


async def flood(campaign, _random):
    """Twice the writes that a device's queue holds. OPC UA passes them on a few at a time, so none may be refused."""
    site = campaign.site
    earlier, stood_still = len(site.record.takes), site.now.stood_still
    wanted = ua.WriteParameters([write_value(f"{BYSTANDER.name}.DINT7", 0)] * QUEUE_LIMIT)
    clients = [opcua_client(site, timeout=3 * PATIENCE) for _ in range(2)]  # the writes go at the device's pace
    async with connected(clients[0]) as one, connected(clients[1]) as other:
        answers = await asyncio.gather(*(client.uaclient.write(wanted) for client in (one, other)))
    results = Counter(status.name for answer in answers for status in answer)
    taken = sum((take.device, take.address) == (BYSTANDER.name, "DINT7") for take in site.record.takes[earlier:])
    if results[GOOD] > taken:
        site.breach(2, "good, but not taken", f"the device took {taken} writes of a flood: {results}", BYSTANDER.name)
    # While this process stands still, so does the simulator, and a write may rightly be refused as too old.
    if results["BadTooManyOperations"] and site.now.stood_still - stood_still < QUEUE_WAIT / 2:
        site.breach(7, "flood is not paced", f"two clients filled the queue: {results}", BYSTANDER.name)


async def strangers(campaign, _random):
    """Those whom the mapping does not name get nothing, and the bridge listens on loopback alone."""
    site = campaign.site
    with contextlib.suppress(ua.UaStatusCodeError):
        async with connected(opcua_client(site, user=None)):
            site.breach(6, "anonymous access", "an anonymous OPC UA session was accepted")
    async with ModbusClient(site, "127.0.0.2") as client:
        if await client.write(f"{BYSTANDER.name}.DINT7", 1) == GOOD:
            site.breach(6, "stranger's write", "Modbus took a write from 127.0.0.2")
    for link in site.main.net_connections("tcp"):
        if link.status == "LISTEN" and link.laddr.ip != "127.0.0.1":
            site.breach(6, "not on loopback", f"the bridge listens on {link.laddr}")


PESTS = {
    "vanishing clients": vanishing,
    "deaf clients": deaf,
    "storm": storm,
    "flood": flood,
    "strangers": strangers,
}
