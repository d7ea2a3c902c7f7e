"""The modules at the top of this package are all that a driver or a server may import.

What is in a folder below is private, except `bridge.testing` and `bridge.simulation.simulator`.
"""

from bridge.compatibility.finder import install
from bridge.runtime.log_library import import_structlog

install()
import_structlog()
