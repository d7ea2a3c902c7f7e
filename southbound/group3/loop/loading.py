"""Puts a set-up on the card, or takes over the one that it runs.

| The card                         | What happens                                                              |
|----------------------------------|---------------------------------------------------------------------------|
| runs this very set-up            | It is adopted, and goes on running with its outputs.                      |
| runs another                     | It is stopped and loaded. Boards that are in both keep their outputs.     |
| is stopped, or has just started  | It is loaded with every output off: its memory says nothing of the boards.|
"""

import asyncio
import time
from collections.abc import Sequence
from typing import NamedTuple

from bridge.errors import Unreachable
from bridge.last_exchange import LastExchange
from southbound.group3.loop import codec
from southbound.group3.loop.boards import Board
from southbound.group3.loop.card import FRESH, Card
from southbound.group3.loop.codec import BoardType, Definition, Feature, Mode, System
from southbound.group3.loop.image import KICK_NOTE, Area
from southbound.group3.loop.layouts import SEND_FLAG

STOP_TIME = 0.2
"""What the manual allows the card to stop in; before firmware 5.0, for each teslameter of mode 1."""
MOST_METERS = 32
_CARDS_OWN = {System.FLAG, System.ENABLE, System.COMMS, *range(System.VERSION, System.VERSION + 4)}


class Dropped(NamedTuple):
    """What happened to a board under the set-up that is being replaced."""

    timed_out: set[str]
    """The channels that the host time-out may have zeroed."""
    lost: bool


async def adopt_or_load(card: Card, boards: Sequence[Board]) -> bool:
    """Returns whether the card was adopted."""
    running = await card.is_running()
    # A serial port has no outputs to keep, and stopping it is the one way to see that its processor runs.
    if running and card.holds_image and not card.has_no_heartbeat:
        _read_kick_note(card)
        card.owned = True
        return True
    content, kept = card.image.content(), {}
    if running and card.cells[System.MODE] in (Mode.LOOP, Mode.FAST_LOOP):
        kept = _keep_outputs(card, boards, content)
    last_message = LastExchange()
    last_message.confirm(time.monotonic())
    await stop(card)
    await _load(card, content)
    for board in boards:
        if board not in kept:
            board.start_cold()
            continue
        board.zero(kept[board].timed_out, "the host timed out")
        if kept[board].lost or last_message.may_have_dropped(board.zero_timeout):
            board.lost()
    await _enable(card)
    return False


async def halt(card: Card) -> None:
    """Stop the card for a client. What the boards then drive is up to their own parameters."""
    card.halted = True
    await stop(card)
    card.owned = card.holds_image


async def resume(card: Card, boards: Sequence[Board]) -> None:
    """Start a card that was halted. For its boards, that time was a loss."""
    intact, card.owned = card.holds_image, False
    card.cells[System.ERROR] = 0
    await _load(card, b"" if intact else card.image.content())
    for board in boards:
        if intact:
            board.lost()
        else:
            board.start_cold()
    await _enable(card)


def _read_kick_note(card: Card) -> None:
    """After an upgrade from version 0.1.0, only this note says when the time-out was last kicked."""
    if card.image.host_timeout and not card.sends_zeros:
        (then,) = KICK_NOTE.unpack(card.dualport.read(card.image.notes, KICK_NOTE.size))
        card.dualport.write(card.image.notes, bytes(KICK_NOTE.size))
        now = time.monotonic()
        if then:
            card.last_kick.confirm(now - ((int(now * 100) - then & 0xFFFFFFFF) + 1) / 100)


async def stop(card: Card) -> None:
    cells = card.cells
    enabled, cells[System.ENABLE] = cells[System.ENABLE], 0
    card.owned = False
    slow = cells[System.MODE] == Mode.SERIAL and not card.has(Feature.TOOL)
    limit = STOP_TIME * (MOST_METERS if slow else 1)
    # In a broken loop the Comm's Status byte may be 0 already, while the card still runs.
    if not card.has(Feature.STATUS_BYTES) or (enabled and cells[System.COMMS] != 1):
        await asyncio.sleep(limit)
    elif not await card.wait(lambda: cells[System.COMMS] != 1, limit + card.settings.timeout):
        cells[System.ENABLE] = enabled
        raise card.stopped()


async def _load(card: Card, content: bytes | bytearray) -> None:
    cells, limit = card.cells, card.settings.timeout + STOP_TIME
    for offset, byte in enumerate(content):
        if offset not in _CARDS_OWN:
            cells[offset] = byte
    cells[System.FLAG] = 1
    if not await card.wait(lambda: not cells[System.FLAG] or cells[System.ERROR], limit):
        raise card.stopped()
    if code := cells[System.ERROR]:
        explanation = card.image.explain(code, cells[System.DETAIL])
        advice = " Check `size` under `dualport`." if code == codec.Error.OUT_OF_RAM else ""
        raise Unreachable(f"the card refuses the set-up with {explanation}.{advice}")


async def _enable(card: Card) -> None:
    cells = card.cells
    if card.image.host_timeout:
        card.last_kick.confirm(time.monotonic())
        cells[System.KICK] = 1
    cells[System.ENABLE] = 1
    card.owned, card.halted = True, False
    if not await card.wait(lambda: card.communicates, FRESH):
        await card.alive()  # its loop may be broken


def _keep_outputs(card: Card, boards: Sequence[Board], content: bytearray) -> dict[Board, Dropped]:
    """Copy into `content` what the running set-up sends to the same boards."""
    cells, kept = card.cells, {}
    host_timeout = cells[System.TIMEOUT_COUNT] * codec.TIMEOUT_UNIT
    timed_out = cells[System.TIMEOUT_FLAG] and card.may_have_timed_out(host_timeout)
    count = min(cells[System.COUNT], codec.MAX_DEFINITIONS)
    table = card.dualport.read(codec.DEFINITIONS, count * codec.DEFINITION.size)
    for old in map(Definition._make, codec.DEFINITION.iter_unpack(table)):
        for board in boards:
            area, layout = board.area, board.area.layout
            same = area.definition == old._replace(offline=0, offset=area.offset)
            if not same or old.offset + layout.size > len(cells):
                continue
            data = card.dualport.read(old.offset, layout.size)
            if data[SEND_FLAG] & 1:  # otherwise its outputs may be half written
                _keep_board(card, area, old, content)
                lost = (old.offline and card.has(Feature.OFFLINE_FLAG)) or card.loop_byte()
                kept[board] = Dropped(layout.zeroed_by_timeout(data) if timed_out else set(), bool(lost))
    return kept


def _keep_board(card: Card, area: Area, old: Definition, content: bytearray) -> None:
    layout = area.layout
    for offset in layout.output_bytes:
        content[area.offset + offset] = card.cells[old.offset + offset]
    if old.type == BoardType.H:
        ((flag, block),) = layout.blocks.items()
        for _ in range(1000):  # the card is at the counts for some 20 µs at a time
            if counts := card.dualport.read_block(old.offset + flag, old.offset + block.start, len(block)):
                content[area.offset + block.start : area.offset + block.stop] = counts
                break
