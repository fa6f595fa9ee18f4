frontend_conf: {fs: 8000, n_fft: 256, hop_length: 80, n_mels: 20, fmin: 64, fmax: 3800, htk: true, window: hamming}
normalize: utterance_mvn
normalize_conf: {norm_vars: true, eps: 1.0e-20}
