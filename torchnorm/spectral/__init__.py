"""Noise reduction on short-time spectra."""
