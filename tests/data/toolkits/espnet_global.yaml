input_size: null
token_list: ['<blank>', '=', '<<', '010']
preprocessor: default
speech_volume_normalize: null
frontend: default
frontend_conf: {n_fft: 512, win_length: 400, hop_length: 160, fs: 16k, n_mels: 24}
normalize: global_mvn
normalize_conf:
    stats_file: exp/asr_stats_raw_en_bpe300/train/feats_stats.npz
