"""An operator at asyncua's client, who watches derived tags and alarms, and acknowledges one alarm."""

import asyncio
import itertools

from asyncua import ua

from tests.faults import mover
from tests.faults.record import GOOD
from tests.faults.served import Condition, Panel, Shown
from tests.faults.subjects import BYSTANDER
from tests.faults.witnesses import connected, opcua_client
from tests.northbound.opcua.client import node

PERIOD = 0.4
ACKNOWLEDGED, IGNORED = f"{mover.NAME}.acknowledged", f"{mover.NAME}.ignored"
_PANEL = ("{}.input", "derived.{}", "{}._alarms.input.active", "{}._status.online", "{}._alarms._offline.active")


def _members(tag):
    """Active and unacknowledged as tags, the same of the condition, and its comment."""
    device, name = tag.split(".")
    tags = [f"{device}._alarms.{name}.{member}" for member in ("active", "unacknowledged")]
    return tags + [f"{tag}#Alarm#{member}" for member in ("ActiveState#Id", "AckedState#Id", "Comment")]


def _state(data):
    *flags, comment = (one.Value.Value for one in data)
    return *flags, (comment and comment.Text) or ""


def _as_state(*, active, acknowledged, comment):
    return active, not acknowledged, active, acknowledged, comment


async def _read(client, names):
    return await client.read_attributes([node(client, name) for name in names])


class ControlRoom:
    def __init__(self, site, subjects, simulator):
        self._site, self._subjects, self._simulator = site, subjects, simulator
        self._expected = {}
        """The state that each alarm must keep, through any fault, until the operator changes it."""
        self._comments = (f"comment {number}" for number in itertools.count())
        self._comment = ""

    async def watch(self, client, goes_on):
        site, devices = self._site, [subject.name for subject in self._subjects]
        names = [pattern.format(device) for pattern in (*_PANEL, _PANEL[0]) for device in devices]
        while goes_on():
            asked, expected = site.now(), dict(self._expected)
            data = await _read(client, names + [name for tag in expected for name in _members(tag)])
            self._note_panels(asked, devices, data[: len(names)])
            for place, (tag, state) in enumerate(expected.items()):
                if self._expected.get(tag) == state:
                    found = _state(data[len(names) + place * len(state) :][: len(state)])
                    site.record.served.conditions.append(Condition(asked, tag, found, state))
            await asyncio.sleep(PERIOD)

    def _note_panels(self, asked, devices, data):
        def is_steady(own):
            first, last = own[0], own[-1]
            return (first.StatusCode, first.SourceTimestamp) == (last.StatusCode, last.SourceTimestamp)

        by_device = {device: data[place :: len(devices)] for place, device in enumerate(devices)}
        other = by_device[BYSTANDER.name]
        for device, own in by_device.items():
            if is_steady(own) and is_steady(other):
                shown = [Shown(one.StatusCode.name, one.Value.Value) for one in own[:-1]]
                panel = Panel(asked, self._site.now(), device, *shown, other[0].StatusCode.is_good())
                self._site.record.served.panels.append(panel)

    async def acknowledge_anew(self):
        """The alarm clears and comes again. Its old EventId acknowledges nothing, and its new one does."""
        site = self._site
        async with connected(opcua_client(site)) as client:
            await self._expect(client, IGNORED, active=True, acknowledged=False, comment="")
            self._expected[IGNORED] = _as_state(active=True, acknowledged=False, comment="")
            if self._expected.pop(ACKNOWLEDGED, None):
                old_id = await self._event_id(client)
                self._simulator.set("DINT4", 0)
                await self._expect(client, ACKNOWLEDGED, active=False, acknowledged=True, comment=self._comment)
                self._simulator.set("DINT4", 2 * mover.LIMIT)
                await self._expect(client, ACKNOWLEDGED, active=True, acknowledged=False, comment=self._comment)
                if await self._acknowledge(client, old_id, "too late") == GOOD:
                    site.breach(2, "stale acknowledgement", "an old EventId acknowledged a new alarm", mover.NAME)
            else:
                await self._expect(client, ACKNOWLEDGED, active=True, acknowledged=False, comment="")
            self._comment = next(self._comments)
            result = await self._acknowledge(client, await self._event_id(client), self._comment)
            if result != GOOD:
                site.breach(2, "acknowledgement refused", result, mover.NAME)
            self._expected[ACKNOWLEDGED] = _as_state(active=True, acknowledged=True, comment=self._comment)

    async def expect_bad_input(self):
        async def is_bad():
            return not (await _read(client, [ACKNOWLEDGED]))[0].StatusCode.is_good()

        async with connected(opcua_client(self._site)) as client:
            await self._site.expect(1, "an alarm's tag turns Bad", is_bad)
        await self._site.wait(2 * PERIOD)

    async def _expect(self, client, tag, **state):
        async def is_so():
            return _state(await _read(client, _members(tag))) == _as_state(**state)

        await self._site.expect(1, f"the alarm of {tag} is {state}", is_so)

    async def _event_id(self, client):
        return await node(client, f"{ACKNOWLEDGED}#Alarm#EventId").read_value()

    async def _acknowledge(self, client, event_id, comment):
        method = ua.NodeId(ua.ObjectIds.AcknowledgeableConditionType_Acknowledge)
        arguments = [ua.Variant(event_id), ua.Variant(ua.LocalizedText(comment))]
        (result,) = await client.uaclient.call(
            [ua.CallMethodRequest(ua.NodeId(f"{ACKNOWLEDGED}#Alarm", 2), method, arguments)]
        )
        return result.StatusCode.name
