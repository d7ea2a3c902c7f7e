"""Times the page's requests with about 100,000 tags: `python -m tests.northbound.web.measure`."""

import asyncio
import statistics
import tempfile
import time
from pathlib import Path

from tests.northbound.web.website import Site, large_plant
from tests.plant import free_port, until

ROUNDS = 20


async def timed(site, path):
    began = time.perf_counter()
    assert (await site.get(path)).status == 200
    return (time.perf_counter() - began) * 1000


async def measure(folder):
    servers = {"modbus": {"listen": free_port()}, "opcua": {"listen": free_port()}}
    async with Site(folder, devices=large_plant(), **servers) as site:
        await site.run()

        async def all_read():
            return not any(device["tags"]["waiting"] for device in (await site.api("overview"))["devices"])

        await until(all_read)
        print(f"first search, which builds the index: {await timed(site, 'api/tags?search=word'):.0f} ms")
        for what, path in {
            "a screen of 40 rows": "api/tags?search=word&limit=40&offset={}000",
            "a new search": "api/tags?limit=40&search=word{}",
            "a new pattern": "api/tags?limit=40&search=word{}*",
            "tags that are not Good": "api/tags?faulty",
            "the devices' health": "api/overview",
            "metrics": "metrics",
        }.items():
            times = [await timed(site, path.format(number)) for number in range(ROUNDS)]
            print(f"{what}: median {statistics.median(times):.0f} ms")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(measure(Path(scratch)))
