# SpeechBrain's Fbank with 80 bins.
class_path: torchnorm.LogMel
init_args:
  sample_rate: 16000
  n_fft: 400
  hop_length: 160
  n_mels: 80
  window: hamming
  pad_mode: constant
  symmetric_filters: true
  log: db
  top_db: 80
