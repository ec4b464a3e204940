"""Choosing a harvest, and assessing a stock."""
