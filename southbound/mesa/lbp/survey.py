"""Finds a remote's baud rate, and says what it is. It sends no process data and clears no fault."""

from typing import Any

from bridge.driver import Host
from bridge.errors import NoAnswer
from bridge.mapping.validation import from_keys
from bridge.survey import Finding, Progress, patiently
from southbound.mesa.codec import BAUD_RATES, OPERATE_BAUD, SETUP_BAUD
from southbound.mesa.lbp.driver import LbpDriver
from southbound.mesa.lbp.settings import LbpSettings
from southbound.mesa.summary import summarise

LIKELY_FIRST = tuple(dict.fromkeys((SETUP_BAUD, OPERATE_BAUD, *BAUD_RATES)))


async def survey(given: dict[str, Any], progress: Progress) -> Finding:
    rates = [given["baud"]] if "baud" in given else LIKELY_FIRST
    for baud in rates:
        settings: LbpSettings = from_keys(LbpSettings, {**given, "baud": baud})
        progress(f"Trying {settings.baud} baud")
        driver = LbpDriver(settings, Host())
        try:
            description = await patiently(driver.describe, settings.retries)
        except NoAnswer:
            continue
        finally:
            await driver.close()
        keys = {**given, "baud": settings.baud, "mode": settings.mode}
        if settings.baud < 57600:  # a transfer of 25 bytes no longer fits the usual cycle
            keys.setdefault("cycle", f"{round(settings.wire_time(40) * 1000)}ms")
        return Finding(keys, summarise(description, driver.state.parameters))
    raise NoAnswer(
        f"no answer on {settings.port} at {', '.join(map(str, rates))} baud",
        "Check the remote's power, and that the adapter is RS-422 with its pairs the right way round.",
    )
