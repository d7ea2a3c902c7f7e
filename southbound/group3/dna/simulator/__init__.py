"""DNA modules on a simulated DeviceNet."""

from southbound.group3.dna.simulator.bus import DnaOptions, DnaSimulator

__all__ = ["DnaOptions", "DnaSimulator"]
