"""Fitting a stock to observations."""
