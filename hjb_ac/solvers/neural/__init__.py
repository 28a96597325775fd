"""The neural actor-critic stage. Start at `loop.py`."""
