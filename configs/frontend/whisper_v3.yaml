# The features of Whisper large-v3, for each row's own length.
class_path: torchnorm.LogMel
init_args:
  sample_rate: 16000
  n_fft: 400
  hop_length: 160
  n_mels: 128
  drop_last_frame: true
  mel_scale: slaney
  norm: slaney
  log: log10
  top_db: 80
  scale: 0.25
  offset: 1.0
