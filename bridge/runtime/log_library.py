"""Imports structlog without the libraries that it would use for coloured tracebacks, which no log here has."""

import importlib
import sys

_UNUSED = ("rich", "colorama")
"""They take five times as long to import as structlog itself, in every process."""


def import_structlog() -> None:
    hidden = [name for name in _UNUSED if name not in sys.modules]
    for name in hidden:
        sys.modules[name] = None  # type: ignore[assignment]  # Python's way to say that a module is not there
    try:
        importlib.import_module("structlog")
    finally:
        for name in hidden:
            del sys.modules[name]
