# FunASR's filter bank, stacked 7 by 6. A model's am.mvn applies to these 560 columns.
class_path: torchnorm.Sequential
init_args:
  layers:
    - class_path: torchnorm.KaldiFrontEnd
      init_args:
        sample_rate: 16000
        num_mel_bins: 80
        window_type: hamming
    - class_path: torchnorm.Stack
      init_args: {frames: 7, stride: 6}
