"""An ICI with all its switches behind a pseudo-terminal, and a link with stations whose loops respond."""

from southbound.moore.simulator.port import IciSimulator

__all__ = ["IciSimulator"]
