"""Errors, the registries, and random streams and devices."""
