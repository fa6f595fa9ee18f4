# MFCCs with each utterance's mean and variance normalized.
class_path: torchnorm.FrontEnd
init_args:
  sample_rate: 16000
  kind: MFCC_0_D_A
  normalize:
    class_path: torchnorm.CMVN
