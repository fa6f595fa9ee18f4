# Kaldi's filter bank with 80 bins and no dither, as WeNet models take it.
class_path: torchnorm.KaldiFrontEnd
init_args:
  sample_rate: 16000
  num_mel_bins: 80
