"""Problems of one to three states."""
