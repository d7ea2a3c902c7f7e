"""Finds a PiC's baud rate and the sizes of its arrays. It only reads."""

from typing import Any

from bridge.driver import Host
from bridge.errors import NoAnswer, Refused
from bridge.mapping.validation import from_keys
from bridge.survey import Finding, Progress, patiently
from southbound.comm900.access import PicDriver
from southbound.comm900.areas import MAX_ELEMENTS, MAX_STRING, MIN_ELEMENTS, STRING_HEADER
from southbound.comm900.codec import Area, RemoteError, Response
from southbound.comm900.driver import Comm900Driver
from southbound.comm900.points import element_size
from southbound.comm900.settings import Comm900Settings

BAUD_RATES = (9600, 19200, 4800, 2400, 1200, 38400, 57600)


async def survey(given: dict[str, Any], progress: Progress) -> Finding:
    rates = [given["baud"]] if "baud" in given else BAUD_RATES
    for baud in rates:
        settings: Comm900Settings = from_keys(Comm900Settings, {**given, "baud": baud})
        progress(f"Trying {settings.framing}")
        driver = Comm900Driver(settings, Host())
        try:
            await patiently(driver.open, settings.retries)
        except NoAnswer:
            await driver.close()
            continue
        except BaseException:
            await driver.close()
            raise
        try:
            found = await measure(driver, "", progress)
        finally:
            await driver.close()
        return Finding({**given, "baud": settings.baud, **found.settings}, found.remarks)
    raise NoAnswer(
        f"no answer on {settings.port} at {', '.join(map(str, rates))} baud",
        "Check the cable, the parity, and that the PiC's ladder runs C_SERXCV.",
    )


async def measure(driver: PicDriver[Any], station: str, progress: Progress) -> Finding:
    """The `arrays` of one PiC, by halving."""
    memory = driver.memory(station)

    async def read(area: Area, index: int, size: int) -> Response:
        response = await patiently(lambda: driver.ask(station, area, index, size), driver.settings.retries)
        if response.error == RemoteError.BAD_STRUCTURE:
            raise Refused(response.complaint)
        return response

    found: dict[str, Any] = {}
    header = (await read(Area.STRING, 0, STRING_HEADER)).data[:STRING_HEADER]
    if header and 0 < max(header) <= MAX_STRING and max(header) != memory.string_length:
        found["string_length"] = max(header)
        memory = memory.model_copy(update=found)
    sizes = {}
    for area in Area:
        progress(f"Measuring {f'{station}.' * bool(station)}{area.name}")
        there, absent, probe = 0, MAX_ELEMENTS, MIN_ELEMENTS  # most arrays are left at their default size
        while there < absent:
            if (await read(area, probe, element_size(memory, area))).status:
                absent = probe
            else:
                there = probe + 1
            probe = (there + absent) // 2
        if there:
            sizes[area.name] = there
    used = {name: size for name, size in sizes.items() if size > MIN_ELEMENTS} or sizes
    remarks = []
    if unused := [name for name in sizes if name not in used]:
        remarks.append(f"Left out, as they have the default size of {MIN_ELEMENTS}: {', '.join(unused)}.")
    if any(Area[name].is_custom for name in used):
        remarks.append("Custom areas are served as bytes. Name their fields under `custom`.")
    return Finding({"arrays": used, **found}, remarks)
