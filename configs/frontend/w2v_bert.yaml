# The features of w2v-BERT 2.0 and SeamlessM4T.
class_path: torchnorm.Sequential
init_args:
  layers:
    - class_path: torchnorm.KaldiFrontEnd
      init_args:
        sample_rate: 16000
        num_mel_bins: 80
        normalize:
          class_path: torchnorm.CMVN
          init_args: {eps: 1.0e-7, correction: 1}
    - class_path: torchnorm.Stack
      init_args: {frames: 2, stride: 2, drop_last: true}
