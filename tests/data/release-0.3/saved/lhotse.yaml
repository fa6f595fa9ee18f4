class_path: torchnorm.KaldiFrontEnd
init_args: {sample_rate: 16000, kind: fbank, blackman_coeff: 0.42, cepstral_lifter: 22.0,
  channel: -1, dither: 0.0, energy_floor: 1.0, frame_length: 25.0, frame_shift: 10.0,
  high_freq: -400.0, htk_compat: false, low_freq: 20.0, min_duration: 0.0, num_ceps: 13,
  num_mel_bins: 80, preemphasis_coefficient: 0.97, raw_energy: true, remove_dc_offset: true,
  round_to_power_of_two: true, snip_edges: false, subtract_mean: false, use_energy: false,
  use_log_fbank: true, use_power: true, vtln_high: -500.0, vtln_low: 100.0, vtln_warp: 1.0,
  window_type: povey, spectral: null, mel: null, log_mel: null, static: null, normalize: null,
  scale: 1}
