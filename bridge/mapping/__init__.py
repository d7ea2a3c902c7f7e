"""Reads a mapping file and reports every mistake in it."""
