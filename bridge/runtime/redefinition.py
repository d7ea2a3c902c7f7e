"""Works out what new specs do to a device's tags. This changes nothing, so it may run in a thread."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from bridge.tags import Freshness, Tag, TagSpec

_NO_BEARING_ON_VALUE = ("writable", "limits", "range", "unit", "description", "scan", "deadband", "listed", "repeat")


def _show_same_value(old: TagSpec, new: TagSpec) -> bool:
    """Whether a value that was read for `old` is also right for `new`."""
    point = replace(old.point, unit=new.point.unit, description=new.point.description)
    return replace(old, point=point, **{key: getattr(new, key) for key in _NO_BEARING_ON_VALUE}) == new


class Redefinition:
    """A redefinition lists the tags that stay, come, go and get another spec."""

    def __init__(
        self, device: str, before: Mapping[str, Tag] | None, specs: Iterable[TagSpec], freshness: Freshness
    ) -> None:
        self.before = before
        self.specs = specs
        self.freshness = freshness
        self.after: dict[str, Tag] = {}
        self.added: list[Tag] = []
        self.removed: list[Tag] = []
        self.revised: dict[Tag, TagSpec] = {}
        """With their new specs."""
        if not before:
            self.added = [Tag(device, spec, 0.0, freshness) for spec in specs]
            self.after = {tag.spec.name: tag for tag in self.added}
            return
        after, added, find = self.after, self.added, before.get
        for spec in specs:
            tag = find(spec.name)
            if tag is None or not self._stays(tag, spec):
                tag = Tag(device, spec, 0.0, freshness)
                added.append(tag)
            after[spec.name] = tag
        self.removed = [tag for name, tag in before.items() if after.get(name) is not tag]

    def _stays(self, tag: Tag, spec: TagSpec) -> bool:
        if tag.spec == spec:
            return True
        if _show_same_value(tag.spec, spec):
            self.revised[tag] = spec
        return tag in self.revised
