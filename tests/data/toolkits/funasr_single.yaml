frontend: wav_frontend
frontend_conf: {fs: 8000, window: povey, n_mels: 20, lfr_m: 1, lfr_n: 1, snip_edges: false, upsacle_samples: false}
normalize: utterance_mvn
