"""What fishing mortality fish meet: one file for each kind of fishery."""
