"""Group3 Control equipment: the fibre-optic Loop Controller, and DNA modules on DeviceNet."""
