"""Settings: composed from conf/ and overrides, then checked against the schema."""
