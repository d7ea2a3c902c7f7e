"""Servers: one package each."""
