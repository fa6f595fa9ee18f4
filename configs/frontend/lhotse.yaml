# Lhotse's Fbank, as icefall's models take it. The samples stay in [-1, 1].
class_path: torchnorm.KaldiFrontEnd
init_args:
  sample_rate: 16000
  num_mel_bins: 80
  high_freq: -400
  snip_edges: false
  scale: 1
