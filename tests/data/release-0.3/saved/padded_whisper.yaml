class_path: torchnorm.LogMel
init_args: {sample_rate: 16000, n_fft: 400, hop_length: 160, win_length: null, n_mels: 80,
  f_min: 0.0, f_max: null, window: hann, periodic: true, center: true, pad_mode: reflect,
  drop_last_frame: true, preemphasis: 0.0, power: 2.0, mel_scale: slaney, norm: slaney,
  symmetric_filters: false, log: log10, log_offset: 0.0, floor: 1.0e-10, top_db: 80.0,
  scale: 0.25, offset: 1.0, spectral: null, mel: null, log_mel: null, static: null,
  normalize: null, pad_to: 8000}
