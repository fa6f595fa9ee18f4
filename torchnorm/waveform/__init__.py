"""Layers from waveform to waveform: augmentations, resampling, denoising and the level."""
