"""From waveforms to features: one analysis engine, and the settings of it for HTK, Kaldi and the plain STFT."""
