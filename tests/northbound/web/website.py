"""A small plant with a web port, and an HTTP client for it."""

import contextlib
import json
from typing import NamedTuple

import aiohttp

from tests.plant import Plant, free_port

CUTTER = {
    "driver": "comm900",
    "description": "The cutter",
    "port": "/dev/ttyUSB0",
    "baud": 115200,
    "scan": "100ms",
    "timeout": "2s",
    "arrays": {"WORD": 1, "DINT": 12, "REAL": 2, "STRING": 1},
    "writable": ["DINT1"],
    "tags": {
        "speed": {"address": "REAL0", "unit": "m/min", "description": "Of the line"},
        "pieces": {"address": "DINT0"},
    },
}
WATCHED_CUTTER = CUTTER | {"scan": "500ms"}
"""For tests in a browser. On a busy computer a faster scan overruns, and the card then does not say Online."""


def large_plant():
    """Six PiCs with 999 words of 16 bits each: 101,898 tags, besides those for status."""
    pic = {"driver": "comm900", "baud": 115200, "scan": "1h", "timeout": "5s", "arrays": {"WORD": 999}}
    return {f"pic{n}": pic | {"port": f"/dev/ttyUSB{n}", "modbus_unit": n + 1} for n in range(6)}


class Answer(NamedTuple):
    status: int
    text: str
    headers: dict

    @property
    def json(self):
        assert self.status == 200, self.text
        return json.loads(self.text)


class Site(Plant):
    def __init__(self, folder, *, web=None, devices=None, **sections):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}/"
        web = {"listen": self.port, **(web or {})}
        super().__init__(folder, {"web": web, "devices": devices or {"cutter": CUTTER}, **sections})

    async def request(self, method, path, **options):
        async with aiohttp.ClientSession() as http, http.request(method, self.url + path, **options) as response:
            return Answer(response.status, await response.text(), response.headers)

    def get(self, path, **options):
        return self.request("GET", path, **options)

    async def api(self, question, **params):
        return (await self.get(f"api/{question}", params=params)).json

    async def names(self, **params):
        return [row["name"] for row in (await self.api("tags", **params))["rows"]]


@contextlib.asynccontextmanager
async def embedded(folder, **options):
    """With the bridge started, and the cutter read."""
    async with Site(folder, **options) as site:
        await site.embed()
        await site.shows("cutter.speed")
        yield site
