"""`group3-dna`: Group3 DNA modules on DeviceNet."""
