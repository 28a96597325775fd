"""The textbook families: errors, their estimates, effort and the ablation."""
