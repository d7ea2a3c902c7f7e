"""Giddings & Lewis PiC controllers, by the COMM900 protocol."""
