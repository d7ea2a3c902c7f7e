"""`mesa-lbp`: one remote on a serial port."""
