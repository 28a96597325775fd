"""From a checked config to a trained solution: the public API."""
