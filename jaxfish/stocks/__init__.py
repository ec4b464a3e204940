"""How fish grow and die: one file for each stock."""
