# 12 cepstra and c0, with deltas and accelerations. Nothing is normalized.
class_path: torchnorm.FrontEnd
init_args:
  sample_rate: 16000
  kind: MFCC_0_D_A
