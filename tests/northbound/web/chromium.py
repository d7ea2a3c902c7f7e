"""Drives a headless Chromium over its DevTools socket."""

import asyncio
import base64
import contextlib
import itertools
import json
import os
import signal

import aiohttp

from tests.plant import PATIENCE, until

UNUSED_FEATURES = [
    # The browser's own pages, such as the list below the address bar.
    "InitialWebUI",
    "PreloadTopChromeWebUI",
    "WebUIOmniboxAimPopup",
    "WebUIOmniboxPopup",
    # A new process or frame for each visit.
    "BackForwardCache",
    "ProactivelySwapBrowsingInstance",
    "RenderDocument",
    "SpareRendererForSitePerProcess",
    # Services.
    "MediaRouter",
    "OptimizationHints",
    "Translate",
]
"""Without these, starting Chromium and visiting a page cost half as much."""
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-software-rasterizer",
    "--disable-extensions",
    "--disable-default-apps",
    "--disable-site-isolation-trials",
    f"--disable-features={','.join(UNUSED_FEATURES)}",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--remote-debugging-port=0",
]


@contextlib.asynccontextmanager
async def chromium(profile):
    flags = [*FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
    quiet = asyncio.subprocess.DEVNULL
    process = await asyncio.create_subprocess_exec(
        "chromium", *flags, "about:blank", stdout=quiet, stderr=quiet, start_new_session=True
    )
    try:
        file = profile / "DevToolsActivePort"
        port = (await until(lambda: file.exists() and file.read_text().split()[:-1], "Chromium starts", 90))[0]
        async with aiohttp.ClientSession() as http:

            async def tabs():
                async with http.get(f"http://127.0.0.1:{port}/json") as response:
                    return [target for target in await response.json() if target["type"] == "page"]

            async with http.ws_connect((await until(tabs))[0]["webSocketDebuggerUrl"], max_msg_size=0) as socket:
                page = Page(socket)
                reading = asyncio.create_task(page.read())
                try:
                    for domain in ("Runtime", "Log", "Network"):
                        await page.send(f"{domain}.enable")
                    await page.resize(1440, 900)
                    yield page
                finally:
                    reading.cancel()
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        await process.wait()


class Page:
    def __init__(self, socket):
        self.problems = []
        """Exceptions, errors on the console and breaches of the content security policy."""
        self.requested = []
        self._socket = socket
        self._numbers = itertools.count(1)
        self._waiting = {}

    async def read(self):
        async for frame in self._socket:
            match json.loads(frame.data):
                case {"id": number} as answer if number in self._waiting:
                    self._waiting[number].set_result(answer)
                case {"method": "Runtime.exceptionThrown", "params": details}:
                    self.problems.append(details)
                case {"method": "Runtime.consoleAPICalled", "params": {"type": "error", "args": details}}:
                    self.problems.append(details)
                case {"method": "Log.entryAdded", "params": {"entry": {"level": "error"} as entry}}:
                    if entry["source"] != "network":
                        self.problems.append(entry)
                case {"method": "Network.requestWillBeSent", "params": {"request": {"url": url}}}:
                    self.requested.append(url)

    async def send(self, method, **params):
        number = next(self._numbers)
        self._waiting[number] = asyncio.get_running_loop().create_future()
        try:
            await self._socket.send_json({"id": number, "method": method, "params": params})
            answer = await asyncio.wait_for(asyncio.shield(self._waiting[number]), PATIENCE)
        finally:
            del self._waiting[number]
        assert "result" in answer, answer
        return answer["result"]

    async def resize(self, width, height, scale=1):
        metrics = {"width": width, "height": height, "deviceScaleFactor": scale, "mobile": False}
        await self.send("Emulation.setDeviceMetricsOverride", **metrics)

    async def visit(self, url):
        await self.send("Page.navigate", url="about:blank")
        await self.send("Page.navigate", url=url)
        # Until its styles and scripts are in, a click would land elsewhere or on nothing.
        await until(lambda: self.evaluate("location.protocol != 'about:' && document.readyState == 'complete'"))

    async def evaluate(self, expression):
        answer = await self.send("Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    async def texts(self, selector):
        """The text of each element that is on show."""
        found = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return await self.evaluate(f"{found}.filter(e => e.checkVisibility()).map(e => e.innerText)")

    async def shows(self, selector, *words):
        """Wait for an element that is on show and holds all these words, and return its text."""
        seen = []

        async def so():
            seen[:] = await self.texts(selector)
            return [text for text in seen if all(word in text for word in words)]

        return (await until(so, lambda: f"{selector} with {words}, but {seen}; problems: {self.problems}"))[0]

    async def point(self, selector):
        """Move the mouse to the middle of an element."""
        await self.shows(selector)
        await self.evaluate(f"document.querySelector({json.dumps(selector)}).scrollIntoView({{block: 'nearest'}})")
        box = await self.evaluate(f"document.querySelector({json.dumps(selector)}).getBoundingClientRect().toJSON()")
        where = {"x": box["x"] + box["width"] / 2, "y": box["y"] + box["height"] / 2}
        await self.send("Input.dispatchMouseEvent", type="mouseMoved", **where)
        return where

    async def click(self, selector):
        where = await self.point(selector)
        for step in ("mousePressed", "mouseReleased"):
            await self.send("Input.dispatchMouseEvent", type=step, button="left", clickCount=1, **where)

    async def drag(self, selector, pixels):
        """From the middle of an element to the right."""
        where = await self.point(selector)
        await self.send("Input.dispatchMouseEvent", type="mousePressed", button="left", clickCount=1, **where)
        for step, share in (("mouseMoved", 0.5), ("mouseMoved", 1), ("mouseReleased", 1)):
            there = where | {"x": where["x"] + pixels * share}
            await self.send("Input.dispatchMouseEvent", type=step, button="left", **there)

    async def choose(self, selector, value):
        """For inputs whose picker is not a part of the page."""
        await self.shows(selector)
        element = f"document.querySelector({json.dumps(selector)})"
        await self.evaluate(f"{element}.value = {json.dumps(value)}")
        await self.evaluate(f"{element}.dispatchEvent(new Event('change', {{bubbles: true}}))")

    async def download(self, selector, folder):
        """Click, and return the text of the file that the page saves."""
        await self.send("Browser.setDownloadBehavior", behavior="allow", downloadPath=str(folder))
        await self.click(selector)
        (path,) = await until(lambda: [path for path in folder.glob("*") if path.suffix in (".csv", ".txt")])
        await until(lambda: path.stat().st_size)
        text = path.read_text(encoding="utf-8-sig")
        path.unlink()
        return text

    async def type(self, selector, text):
        await self.click(selector)
        await self.evaluate("document.activeElement.select()")
        await self.send("Input.insertText", text=text)

    async def screenshot(self, path):
        path.write_bytes(base64.b64decode((await self.send("Page.captureScreenshot"))["data"]))
