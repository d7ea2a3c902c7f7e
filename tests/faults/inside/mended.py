"""Faults that the bridge once had, put back for the device of one name each. tests/faults/relapses.py lists them."""

import time

from planted import plant

from bridge.errors import NoAnswer, Refused
from bridge.values import DataType, Rejected
from southbound.comm900 import areas
from southbound.comm900.access import PicDriver
from southbound.group3.dna.outputs import OutputImage
from southbound.group3.loop.card import Card
from southbound.mesa.state import RemoteState
from southbound.moore.directory import Directories
from southbound.moore.writing import Writer

_connected = set()


@plant(OutputImage, "adopt")
def _(image, sound, assembly, setup):
    """Each new connection to a DNA started the time of its zero timeout anew."""
    if image._host.name == "dna_reopened":
        image._last_exchange.confirm(time.monotonic())
    sound(image, assembly, setup)


@plant(OutputImage, "adopt")
def _(image, sound, assembly, setup):
    """That time did not outlive the worker, so it began with a worker's first connection."""
    if image._host.name == "dna_restarted" and image._station not in _connected:
        _connected.add(image._station)
        image._last_exchange.confirm(time.monotonic())
    sound(image, assembly, setup)


@plant(RemoteState, "_may_have_bitten")
def _(state, sound):
    """Only a fault byte told of a bite, and an stmbl has none."""
    return state._host.name != "stmbl_bitten" and sound(state)


@plant(RemoteState, "finish_write")
def _(state, sound, write):
    """A write that the remote had taken without a reply was called refused."""
    try:
        sound(state, write)
    except Rejected as rejection:
        if state._host.name == "stmbl_refused":
            raise Refused(str(rejection)) from None
        raise


@plant(Card, "_require_same")
def _(card, sound):
    """A Comm's Status byte that fell during a break was taken for a stopped card, which is loaded with zeros."""
    has_no_heartbeat = card.has_no_heartbeat
    card.has_no_heartbeat |= card.host.name == "loop_status"
    try:
        sound(card)
    finally:
        card.has_no_heartbeat = has_no_heartbeat


@plant(Card, "is_running")
async def _(card, sound):
    if card.host.name == "loop_status":
        return card.enabled and card.communicates
    return await sound(card)


def _unchecked(directories):
    """A Model 353's directory was not held against the mapping."""
    return directories._host.name == "moore_moved"


@plant(Directories, "fault")
def _(directories, sound, place):
    return None if _unchecked(directories) else sound(directories, place)


@plant(Directories, "require_known")
def _(directories, sound, place):
    if not _unchecked(directories):
        sound(directories, place)


@plant(Directories, "confirm")
async def _(directories, sound, place):
    if not _unchecked(directories):
        await sound(directories, place)


@plant(Writer, "_read_back")
async def _(writer, sound, change, before, doubt):
    """One lost read-back made a refusal of a write that the station had taken."""
    if writer._host.name == "moore_refused":
        try:
            await writer._link.fetch(change.place)
        except NoAnswer as error:
            raise Refused(str(error)) from None
    return await sound(writer, change, before, doubt)


@plant(PicDriver, "_encode")
async def _(driver, sound, point, value):
    """A string was written with the mapping's length, whatever the ladder had declared."""
    if driver.host.name == "pic_string" and point.type is DataType.STRING:
        return areas.encode_string(value, point.length, areas.StringHeader.DECLARED_FIRST)
    return await sound(driver, point, value)
