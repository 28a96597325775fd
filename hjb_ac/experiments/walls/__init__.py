"""Walls, regimes and the long-run average."""
