"""Layers on short-time spectra: noise reduction, PCEN and SpecAugment."""
