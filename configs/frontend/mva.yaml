# MFCCs with CMVN, then ARMA smoothing.
class_path: torchnorm.FrontEnd
init_args:
  sample_rate: 16000
  kind: MFCC_0_D_A
  normalize:
    class_path: torchnorm.Sequential
    init_args:
      layers:
        - class_path: torchnorm.CMVN
        - class_path: torchnorm.ARMA
