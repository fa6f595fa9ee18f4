# MFCCs with HOCMN[1,3,100] over segments of 86 frames.
class_path: torchnorm.FrontEnd
init_args:
  sample_rate: 16000
  kind: MFCC_0_D_A
  normalize:
    class_path: torchnorm.HOCMN
    init_args:
      odd: 3
      even: 100
      odd_window: 86
      even_window: 86
