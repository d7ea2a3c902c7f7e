"""What commands can ask of a running bridge. Values travel as the text that people type."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TypeVar

from bridge.control.protocol import Message, Talk
from bridge.errors import UserError, suggest
from bridge.patterns import matcher
from bridge.points import Kind
from bridge.runtime.core import Bridge
from bridge.runtime.device import Device
from bridge.runtime.writes import is_plain
from bridge.stored_words import StoredWords
from bridge.tags import Tag, TagSpec
from bridge.trace import TraceEntry
from bridge.values import DataType, Outcome, Quality, Rejected, Value, parse, show
from bridge.worker import messages as m
from bridge.worker.scan_plan import plan_scan

T = TypeVar("T")

MAX_UNSENT = 2**20
"""Bytes of a trace or stream that wait for a command which is not reading. More are dropped, and counted."""


@dataclass
class ControlSession:
    """A control session carries out the request of one command."""

    bridge: Bridge
    talk: Talk
    who: str

    def tag(self, name: str) -> Tag:
        if tag := self.bridge.store.find(name):
            return tag
        raise UserError(f"there is no tag {name}.{suggest(name, self.bridge.store.tags)}")

    def device(self, name: str) -> Device:
        device = _named(self.bridge.devices, name, "device")
        if device.config.derived:
            raise UserError(f"{device.name} is no real device: its tags are calculated from others.")
        return device

    @property
    def congested(self) -> bool:
        transport = self.talk.writer.transport
        return transport.is_closing() or transport.get_write_buffer_size() > MAX_UNSENT


def _named(table: dict[str, T], name: str, what: str) -> T:
    for key, item in table.items():
        if key.lower() == name.lower():
            return item
    hint = suggest(name, table) or (f" There are: {', '.join(table)}." if 0 < len(table) < 30 else "")
    raise UserError(f"there is no {what} {name}.{hint}")


def _row(tag: Tag) -> Message:
    spec, known = tag.spec, not tag.quality.is_bad
    return {
        "name": tag.name,
        "value": show(spec.type, tag.value) if known else None,
        "text": spec.texts.get(tag.value) if known and spec.texts and isinstance(tag.value, int) else None,
        "type": spec.type,
        "unit": spec.unit,
        "quality": tag.quality.label,
        "source_time": tag.source_time or None,
    }


def _told(outcome: Outcome) -> Message:
    return {"ok": outcome.ok, "verdict": outcome.verdict.label, "message": outcome.message}


def _typed(tag: Tag, text: str) -> Value:
    """An enumeration takes a state's number, or failing that its text."""
    value, states = _lenient(tag.spec.type, text), tag.spec.texts or {}
    # A state may be called On, and be the value 0.
    if value in states and not text.strip().isalpha():
        return value
    return next((number for number, state in states.items() if state.lower() == text.lower()), value)


def _lenient(kind: DataType, text: str) -> Value:
    """Text that is no such value goes on as text, so that the one gate refuses and records it."""
    try:
        return parse(kind, text)
    except Rejected:
        return text


async def health(session: ControlSession) -> Message:
    if session.bridge.stuck:
        raise UserError("the bridge is stuck: it no longer watches its workers.")
    if missing := session.bridge.missing_servers:
        raise UserError(f"a server is missing: {' '.join(missing.values())}")
    redundancy = session.bridge.redundancy
    return {"role": redundancy.role, "reason": redundancy.reason} if redundancy else {}


async def read(session: ControlSession, names: list[str]) -> Message:
    store = session.bridge.store
    store.expire_stale()
    tags: list[Tag] = []
    for name in names:
        if not any(mark in name for mark in "*?["):
            tags.append(session.tag(name))
            continue
        matches = matcher([name])
        if not (found := [tag for tag in store if matches(tag.name)]):
            raise UserError(f"no tag matches {name}.")
        tags += found
    return {"tags": [_row(tag) for tag in tags]}


async def write(session: ControlSession, name: str, value: str) -> Message:
    tag = session.tag(name)
    return _told(await session.bridge.commands.write(tag, _typed(tag, value), session.who))


async def call(session: ControlSession, name: str, arguments: list[str]) -> Message:
    device_name, _, address = name.partition(".")
    device = session.device(device_name)
    action = _named(device.layout.actions, address, "action").action
    values = [_lenient(declared.type, text) for declared, text in zip(action.inputs, arguments, strict=False)]
    outcome = await session.bridge.commands.call(
        device, action.address, [*values, *arguments[len(values) :]], session.who
    )
    results = {out.name: show(out.type, value) for out, value in zip(action.outputs, outcome.results, strict=False)}
    return {**_told(outcome), "results": results}


async def set_enabled(session: ControlSession, device: str, enabled: bool, comment: str = "") -> Message:
    name = session.device(device).name
    changed = await session.bridge.set_enabled(name, enabled, session.who, comment)
    word = "enabled" if enabled else "disabled"
    return {"message": f"{name}: {word}" if changed else f"{name}: already {word}"}


async def plan(session: ControlSession, device: str) -> Message:
    found = session.device(device)
    scan_plan = await asyncio.to_thread(plan_scan, found.config, found.known, found.layout)
    return {"reads": scan_plan.reads, "complete": scan_plan.complete}


async def settings(session: ControlSession, device: str, stations: list[str]) -> Message:
    """A device's identity and stored parameters, read anew."""
    found = session.device(device)
    chosen = matcher(stations or ["*"])
    offered = [point for point in found.layout.offer.points if chosen(point.station)]
    wanted = [point.address for point in offered if point.stored or point.kind is Kind.IDENTITY]
    plain = [tag for tag in found.tags.values() if is_plain(tag.spec)]
    by_address = {tag.spec.address: tag for tag in sorted(plain, key=lambda tag: tag.spec.writable)}
    tags = {address: by_address[address] for address in wanted if address in by_address}
    outcome = await found.request(m.Fetch(list(tags)))
    if not outcome.ok:
        raise UserError(f"{found.name}: {outcome.message}")
    words = await _stored_words(found, [tag for tag in tags.values() if tag.spec.point.stored])
    rows = [
        _row(tag)
        | {"words": words.get(address)}
        | {"address": address, "station": tag.spec.point.station, "kind": tag.spec.point.kind}
        | {"writable": tag.spec.writable, "description": tag.spec.description}
        | {"absent": tag.quality is Quality.CONFIGURATION_ERROR}
        for address, tag in tags.items()
    ]
    unexposed = [address for address in wanted if address not in tags]
    return {"device": found.name, "driver": found.config.driver_name, "points": rows, "unexposed": unexposed}


async def _stored_words(device: Device, tags: list[Tag]) -> dict[str, str]:
    """In hexadecimal, for each setting that an ordinary write of its value might not bring back."""
    tags = [tag for tag in tags if not tag.quality.is_bad]
    if not issubclass(device.config.driver, StoredWords):
        return {tag.spec.address: "" for tag in tags if not _could_be_written(tag)}
    addresses = [tag.spec.address for tag in tags]
    outcome = await device.request(m.FetchWords(addresses))
    if not outcome.ok:
        raise UserError(f"{device.name}: {outcome.message}")
    return {address: show(DataType.BYTES, words) for address, words in zip(addresses, outcome.results, strict=True)}


def _could_be_written(tag: Tag) -> bool:
    point = tag.spec.point
    try:
        TagSpec(point.address, point, point.type, writable=True).to_raw(tag.value)
    except Rejected:
        return False
    return True


async def check_restore(
    session: ControlSession, settings: list[tuple[str, str, str | None]], unmarked: bool
) -> Message:
    """Why each of these settings (name, value, words) would be refused. Nothing is sent.

    `unmarked`: the file is of version 1, which does not tell an edited value from one that the device held.
    """
    refusals = {}
    for name, text, words in settings:
        tag = session.tag(name)
        value = _lenient(tag.spec.type, text)
        driver_decides = unmarked and issubclass(session.device(tag.device).config.driver, StoredWords)
        try:
            session.bridge.commands.check_restore(tag, value, None if words is None else bytes.fromhex(words))
            if words is None and not driver_decides:
                tag.spec.to_raw(value)
        except Rejected as rejection:
            refusals[name] = str(rejection)
    return {"refusals": refusals}


async def restore(session: ControlSession, name: str, value: str, words: str | None) -> Message:
    tag = session.tag(name)
    exact = None if words is None else bytes.fromhex(words)
    return _told(await session.bridge.commands.restore(tag, _lenient(tag.spec.type, value), exact, session.who))


async def trace(session: ControlSession, device: str) -> Message:
    dropped = 0

    def forward(entry: TraceEntry) -> None:
        nonlocal dropped
        if session.congested:
            dropped += 1
        else:
            session.talk.put({**entry._asdict(), "data": entry.data.hex(" "), "dropped": dropped})
            dropped = 0

    leave = session.device(device).watch(forward)
    try:
        await session.talk.receive()
    finally:
        leave()
    return {}


async def terminal(session: ControlSession, device: str, stream: str) -> Message:
    """Both ways go `{"data": hex}`; the first answer says whether sending is allowed."""
    found = session.device(device)
    spec = _named(found.layout.streams, stream, "stream")
    address, talk = spec.stream.address, session.talk

    def forward(data: bytes) -> None:
        if not data:
            talk.put({"error": f"{found.name}.{address} was closed: {found.last_error or 'the device has gone'}"})
        elif session.congested:
            found.counts["stream_dropped"] += len(data)
        else:
            talk.put({"data": data.hex()})

    if address in found.streams:
        raise UserError(f"somebody else is attached to {found.name}.{address}.")
    found.streams[address] = forward
    talk.put({"writable": spec.allowed, "description": spec.stream.description})
    try:
        outcome = await found.request(m.Attach(address))
        while outcome.ok and (message := await talk.receive()):
            outcome = await session.bridge.commands.send(found, address, bytes.fromhex(message["data"]), session.who)
            if outcome.ok:
                talk.put({"sent": True})
        if not outcome.ok:
            raise UserError(f"{found.name}.{address}: {outcome.message}")
    finally:
        if found.streams.get(address) is forward:
            del found.streams[address]
        found.request(m.Detach(address))
    return {}


OPERATIONS: dict[str, Callable[..., Awaitable[Message]]] = {
    operation.__name__: operation
    for operation in (health, read, write, call, set_enabled, plan, settings, check_restore, restore, trace, terminal)
}
