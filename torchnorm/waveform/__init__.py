"""Layers from waveform to waveform."""
