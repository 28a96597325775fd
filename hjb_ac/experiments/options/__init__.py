"""Kinks, stopping and problems with no horizon."""
