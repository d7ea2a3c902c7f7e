"""Topics, and where each tag appears in them."""

from enum import StrEnum
from typing import NamedTuple

from bridge.tags import TagSpec
from northbound.sparkplug.settings import SparkplugSettings

NAMESPACE = "spBv1.0"
NODE = ""
"""Stands for the edge node itself, where a device's name could be."""


class Verb(StrEnum):
    BIRTH = "BIRTH"
    DATA = "DATA"
    DEATH = "DEATH"
    COMMAND = "CMD"


def topic(settings: SparkplugSettings, verb: Verb, owner: str = NODE) -> str:
    if owner == NODE:
        return f"{NAMESPACE}/{settings.group}/N{verb}/{settings.node}"
    return f"{NAMESPACE}/{settings.group}/D{verb}/{settings.node}/{owner}"


def state_topic(host: str) -> str:
    return f"{NAMESPACE}/STATE/{host}"


class Place(NamedTuple):
    owner: str
    """A device, or `NODE`."""
    name: str

    def columns(self, settings: SparkplugSettings) -> dict[str, str]:
        path = "/".join(filter(None, [settings.group, settings.node, self.owner]))
        return {"sparkplug": f"{path}: {self.name}"}


def place(settings: SparkplugSettings, device: str, spec: TagSpec) -> Place:
    """Status tags belong to the node: they matter most while their device is dead and can publish nothing."""
    owner, name = (NODE, f"{device}.{spec.name}") if spec.status else (device, spec.name)
    return Place(owner, name.replace(".", "/") if settings.folders else name)
