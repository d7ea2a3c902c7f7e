"""The process that polls devices. It imports no server library."""
