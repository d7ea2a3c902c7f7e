"""Finds a remote's baud rate, and says what it is. It sends no process data and clears no fault."""

from typing import Any

from bridge.driver import Host, patiently
from bridge.errors import NoAnswer
from bridge.survey import Finding, Progress
from southbound.mesa.codec import BAUD_RATES, OPERATE_BAUD, SETUP_BAUD
from southbound.mesa.lbp.driver import LbpDriver
from southbound.mesa.lbp.settings import LbpSettings
from southbound.mesa.summary import summarise
from southbound.transports.baud_search import at_each_rate

LIKELY_FIRST = tuple(dict.fromkeys((SETUP_BAUD, OPERATE_BAUD, *BAUD_RATES)))


async def survey(given: dict[str, Any], progress: Progress) -> Finding:
    async def look(settings: LbpSettings) -> Finding | None:
        driver = LbpDriver(settings, Host())
        try:
            description = await patiently(driver.describe, settings.retries)
        except NoAnswer:
            return None
        finally:
            await driver.close()
        keys: dict[str, Any] = {"mode": settings.mode}
        if settings.baud < 57600 and "cycle" not in given:  # a transfer of 25 bytes no longer fits the usual cycle
            keys["cycle"] = f"{round(settings.wire_time(40) * 1000)}ms"
        return Finding(keys, summarise(description, driver.state.parameters))

    advice = "Check the remote's power, and that the adapter is RS-422 with its pairs the right way round."
    return await at_each_rate(LbpSettings, given, LIKELY_FIRST, look, progress, advice)
