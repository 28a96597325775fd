"""Problems with jumps."""
