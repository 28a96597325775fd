"""Greeks, ranges of parameters, a start from an earlier answer, and exported policies."""
