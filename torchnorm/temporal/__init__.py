"""Filters along time, deltas, and the stacking of frames."""
