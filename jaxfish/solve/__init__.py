"""The paths and steady states of a stock under a fishery."""
