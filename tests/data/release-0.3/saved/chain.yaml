class_path: torchnorm.Sequential
init_args:
  layers:
  - class_path: torchnorm.Denoise
    init_args:
      spectral_layer:
        class_path: torchnorm.LogMMSE
        init_args: {floor: 0.2, smoothing: 0.9, clean_snr_db: 30.0, noise_frames: 28,
          noise: null, tracking: null, noise_from: quietest, steady_only: true}
      sample_rate: 16000
      frame_ms: 32
      shift_ms: 8
      preemphasis: 0.97
  - class_path: torchnorm.Standardize
    init_args: {eps: 1.0e-07, sample_rate: null}
  - class_path: torchnorm.Resample
    init_args: {orig_freq: 16000, new_freq: 8000}
  - class_path: torchnorm.KaldiFrontEnd
    init_args: {sample_rate: 8000, kind: mfcc, blackman_coeff: 0.42, cepstral_lifter: 22.0,
      channel: -1, dither: 0.0, energy_floor: 1.0, frame_length: 25.0, frame_shift: 10.0,
      high_freq: 0.0, htk_compat: false, low_freq: 20.0, min_duration: 0.0, num_ceps: 13,
      num_mel_bins: 23, preemphasis_coefficient: 0.97, raw_energy: true, remove_dc_offset: true,
      round_to_power_of_two: true, snip_edges: true, subtract_mean: false, use_energy: false,
      use_log_fbank: true, use_power: true, vtln_high: -500.0, vtln_low: 100.0, vtln_warp: 1.0,
      window_type: povey, spectral: null, mel: null, log_mel: null, static: null,
      normalize: null, scale: 1}
  - class_path: torchnorm.Deltas
    init_args: {order: 2, window: 2, edges: kaldi}
  - class_path: torchnorm.HOCMN
    init_args: {odd: 3, even: 100, odd_window: 20, even_window: 20, iterations: 3,
      learnable: false}
