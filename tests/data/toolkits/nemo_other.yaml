preprocessor:
  cls: nemo.collections.asr.modules.AudioToMelSpectrogramPreprocessor
  params: {sample_rate: 8000, window: hamming, window_size: 0.032, features: 20, lowfreq: 100, highfreq: 3600,
    preemph: null, mag_power: 1.0, mel_norm: null, log_zero_guard_type: clamp, log_zero_guard_value: 0.01, normalize: null}
