"""Imports the parts of asyncua that the server uses, in a third of the time that `import asyncua` takes.

Two things are put off until somebody needs them: asyncua's own client and server, and the methods of its 400
generated structures, of which a client uses a few dozen. All of asyncua still works afterwards.
"""

import copy
import dataclasses
import importlib
import importlib.util
import sys
from collections.abc import Callable
from typing import Any

_GENERATED = "asyncua.ua.uaprotocol_auto"
_METHODS = ("__init__", "__repr__", "__eq__")
_dataclass = dataclasses.dataclass


def import_asyncua() -> None:
    """Call this before anything else imports asyncua. Later it does nothing."""
    if "asyncua" in sys.modules or importlib.util.find_spec("asyncua") is None:
        return
    common = {"Node": "asyncua.common.node", "uamethod": "asyncua.common.methods"}
    client = {"Client": "asyncua.client.client"}
    _defer_package("asyncua", {**common, **client, "Server": "asyncua.server.server"})
    _defer_package("asyncua.common", common)
    _defer_package("asyncua.client", client)
    dataclasses.dataclass = _deferring_dataclass
    try:
        importlib.import_module(_GENERATED)
    finally:
        dataclasses.dataclass = _dataclass


def _defer_package(name: str, offered: dict[str, str]) -> None:
    """Make a package's modules importable without running its `__init__.py`.

    `offered` has the module of each name that this file would import. A name is taken from there, as asyncua's own
    modules ask for it while they are being imported, and `__init__.py` would then import them in a circle.
    """
    spec = importlib.util.find_spec(name)
    assert spec
    package = sys.modules[name] = importlib.util.module_from_spec(spec)

    def look_up(attribute: str) -> Any:
        if attribute in offered:
            return getattr(importlib.import_module(offered[attribute]), attribute)
        if attribute in ("__all__", "__version__"):  # `import *` asks for the first
            assert spec.loader
            spec.loader.exec_module(package)
            if attribute in vars(package):
                return vars(package)[attribute]
        elif (
            attribute.isidentifier()
            and not attribute.startswith("_")
            and importlib.util.find_spec(f"{name}.{attribute}")
        ):
            return importlib.import_module(f"{name}.{attribute}")
        raise AttributeError(f"module {name!r} has no attribute {attribute!r}")

    vars(package)["__getattr__"] = look_up
    parent, _, child = name.rpartition(".")
    if parent:
        setattr(sys.modules[parent], child, package)


def _deferring_dataclass(cls: Any = None, /, **options: Any) -> Any:
    """As `dataclass`, but a generated structure gets its methods when the first of them is used."""

    def decorate(cls: Any) -> Any:
        if cls.__module__ != _GENERATED or options != {"slots": True}:
            return _dataclass(cls, **options)
        structure: Any = _dataclass(cls, slots=True, init=False, repr=False, eq=False)
        for name in _METHODS:
            setattr(structure, name, _DeferredMethod(structure, name))
        structure.__hash__ = None
        return structure

    return decorate if cls is None else decorate(cls)


class _DeferredMethod:
    """A deferred method replaces itself, and the structure's other two, with what `dataclass` would have made."""

    def __init__(self, structure: Any, name: str) -> None:
        self._structure = structure
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> Callable[..., Any]:
        fields = [(field.name, field.type, copy.copy(field)) for field in dataclasses.fields(self._structure)]
        methods = vars(dataclasses.make_dataclass(self._structure.__name__, fields))
        for name in _METHODS:
            setattr(self._structure, name, methods[name])
        method: Callable[..., Any] = methods[self._name].__get__(instance, owner)
        return method
