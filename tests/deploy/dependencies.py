"""Gives an environment the packages that a wheel asks for, as links to those of the tests' own environment.

These have the versions of constraints.txt and are compiled already. pip then checks that they satisfy the wheel.
"""

import zipfile
from importlib import metadata

from packaging.requirements import Requirement


def link_dependencies(wheel, environment, extra=""):
    (packages,) = environment.glob("lib/*/site-packages")
    with zipfile.ZipFile(wheel) as archive:
        (info,) = (path for path in zipfile.Path(archive).iterdir() if path.name.endswith(".dist-info"))
        needed = list(_dependencies(metadata.PathDistribution(info), [extra]))
    for distribution in {one.name: one for one in needed}.values():
        for name in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
            if not (packages / name).exists():
                (packages / name).symlink_to(distribution.locate_file(name))


def _dependencies(distribution, extras):
    for requirement in map(Requirement, distribution.requires or []):
        marker = requirement.marker
        if marker is None or any(marker.evaluate({"extra": extra}) for extra in ["", *extras]):
            dependency = metadata.distribution(requirement.name)
            yield dependency
            yield from _dependencies(dependency, requirement.extras)
