# A mel spectrogram of 80 bins, with PCEN in place of the logarithm.
class_path: torchnorm.LogMel
init_args:
  sample_rate: 16000
  n_mels: 80
  log: null
  log_mel:
    class_path: torchnorm.PCEN
