"""Errors against an exact answer, simulation, and checks that need no exact answer."""
