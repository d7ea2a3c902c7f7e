"""What the two Group3 drivers share. The CNA on a loop and the DNA on DeviceNet are the same module."""
