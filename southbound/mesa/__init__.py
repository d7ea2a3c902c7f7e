"""Mesa smart serial remotes, on a serial port or behind a HostMot2 card."""
