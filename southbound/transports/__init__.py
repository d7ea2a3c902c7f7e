"""The ways to reach a device, and their far ends for simulators."""
