"""Finite actions, switches, impulses and games."""
