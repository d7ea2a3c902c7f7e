"""Drivers: one package a protocol family."""
