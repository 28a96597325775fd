"""What a run leaves under results/records, and whether that is still current."""
