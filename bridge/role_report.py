"""A redundant bridge's role in words and as JSON, the same for `status` and for a server that shows it."""

from typing import Any

from bridge.role import Redundancy, Role

MOST_DIFFERENCES = 10


def describe_role(redundancy: Redundancy | None) -> dict[str, Any] | None:
    if redundancy is None:
        return None
    return {
        "group": redundancy.group,
        "name": redundancy.name,
        "role": redundancy.role,
        "reason": redundancy.reason,
        "since": redundancy.since,
        "partners": [
            {"name": partner.name, "role": partner.role, "differences": list(partner.differences)}
            for partner in redundancy.partners
        ],
        "warnings": _warnings(redundancy),
    }


def count_standbys(redundancy: Redundancy) -> int:
    """The partners that are known to be ready to take over."""
    if redundancy.role is Role.NO_CONTACT:
        return 0
    return sum(partner.role is Role.STANDBY for partner in redundancy.partners)


def _warnings(redundancy: Redundancy) -> list[str]:
    warnings = []
    if redundancy.role is Role.ACTIVE and not count_standbys(redundancy):
        warnings.append("No standby is ready. If this bridge fails, none takes over.")
    for partner in redundancy.partners:
        if differences := partner.differences:
            listed = [difference.removesuffix(".") for difference in differences[:MOST_DIFFERENCES]]
            if len(differences) > MOST_DIFFERENCES:
                listed.append(f"and {len(differences) - MOST_DIFFERENCES} more")
            warnings.append(f"The mapping of {partner.name} differs: {'; '.join(listed)}.")
    return warnings
