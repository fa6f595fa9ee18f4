# 40 log mel channels. Nothing is normalized.
class_path: torchnorm.FrontEnd
init_args:
  sample_rate: 16000
  kind: FBANK
  num_channels: 40
