"""From a typed config to a trained solution, and its run folder."""
