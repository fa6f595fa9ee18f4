# ESPnet's default front end. A model's feats_stats.npz applies to it.
class_path: torchnorm.LogMel
init_args:
  sample_rate: 16000
  n_fft: 512
  hop_length: 128
  n_mels: 80
  mel_scale: slaney
  norm: slaney
