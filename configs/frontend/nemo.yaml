# NeMo's features, as ParakeetFeatureExtractor computes them.
class_path: torchnorm.LogMel
init_args:
  sample_rate: 16000
  n_fft: 512
  hop_length: 160
  win_length: 400
  n_mels: 80
  periodic: false
  pad_mode: constant
  drop_last_frame: true
  preemphasis: 0.97
  mel_scale: slaney
  norm: slaney
  log_offset: 5.9604644775390625e-08  # 2^-24
  normalize:
    class_path: torchnorm.CMVN
    init_args: {correction: 1}
