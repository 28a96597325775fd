"""Barriers, exercise dates, angles and a discount that varies."""
