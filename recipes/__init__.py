"""Experiments that show what the layers do for recognition. They run from a checkout."""
