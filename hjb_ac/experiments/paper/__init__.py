"""The paper's tables and figures, and both recipes on its problems."""
