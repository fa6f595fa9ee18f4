model: Paraformer
frontend: WavFrontend
frontend_conf: {fs: 16000, window: hamming, n_mels: 10, frame_length: 25, frame_shift: 10, lfr_m: 7, lfr_n: 6,
  cmvn_file: stacked.mvn}
dataset_conf: {batch_size: 4}
