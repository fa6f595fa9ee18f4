"""From waveforms to HTK features."""
