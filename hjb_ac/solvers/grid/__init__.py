"""Finite differences for one to three states. docs/grid.md describes them."""
