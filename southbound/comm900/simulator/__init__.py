"""A simulated PiC: its memory, which the ARCNET simulator uses too, and its serial port."""

from southbound.comm900.simulator.port import PicSimulator

__all__ = ["PicSimulator"]
