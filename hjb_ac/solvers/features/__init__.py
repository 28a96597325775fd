"""Policy iteration with Gauss-Newton steps. Start at `loop.py`."""
