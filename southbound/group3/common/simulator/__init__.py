"""What the simulators of the CNA and the DNA share."""
