frontend: WavFrontendOnline
frontend_conf: {fs: 16000, n_mels: 14, dither: 0.0, lfr_m: 5, lfr_n: 1, cmvn_file: stacked.mvn}
