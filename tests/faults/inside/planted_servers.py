"""Faults of the servers, put into the bridge for the checker to catch. `FAULTS_SERVER_BUGS` names those that it has.

Each but the last three is one that the bridge once had.
"""

import dataclasses
import os

from bridge.alarms import engine
from bridge.alarms.storage import AlarmStorage
from bridge.derived import calculator
from bridge.mqtt import link
from bridge.values import BAD, Quality
from northbound.history.reader import Reader
from northbound.modbus import session
from northbound.modbus.image import Image
from northbound.sparkplug.publisher import Publisher


def replace(owner, name, bug):
    """`bug` gets the sound function, and then its arguments."""
    sound = getattr(owner, name)
    setattr(owner, name, lambda *arguments: bug(sound, *arguments))


def waiting_write_follows_reload():
    """A Modbus write that waits on its connection is looked up only when its turn comes."""
    replace(session, "_targets", lambda *_: [])


def removed_tag_reads_zero():
    def bug(sound, image, table, placement, *rest):
        sound(image, table, dataclasses.replace(placement, retired=[]), *rest)

    replace(Image, "__init__", bug)


def denied_counts_as_sent():
    """All that the broker has read leaves the store, also what its access rules deny."""
    replace(link.BrokerLink, "_choose_evidence", lambda *_: link._Evidence.NONE)


def birth_has_old_times():
    """A birth has the time of each value's last change, so a host takes it for older than the death."""

    def bug(sound, publisher, owner, now):
        metrics = publisher.catalog.owners[owner].values()
        return [
            one._replace(reading=(one.reading[0], metric.tag.server_time, *one.reading[2:]))
            for one, metric in zip(sound(publisher, owner, now), metrics, strict=True)
        ]

    replace(Publisher, "_definitions", bug)


def export_is_good_after_kill():
    replace(Reader, "_unwritten_gaps", lambda *_: [])


def restart_forgets_acknowledgements():
    async def bug(sound, storage):
        await sound(storage)
        return []

    replace(AlarmStorage, "load", bug)


def bad_tag_clears_alarm():
    def bug(sound, alarm):
        value, quality = sound(alarm)
        return (0, Quality.GOOD) if alarm.tag and quality >= BAD else (value, quality)

    replace(engine, "_value_and_quality", bug)


def derived_tag_stays_good():
    replace(calculator, "_renew", lambda sound, result, quality: quality < BAD and sound(result, quality))


for name in os.environ["FAULTS_SERVER_BUGS"].split():
    globals()[name]()
