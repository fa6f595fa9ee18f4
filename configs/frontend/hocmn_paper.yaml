# Aurora-2's MFCCs with the HOCMN paper's best setting of fixed orders: HOCMN[1,3,100] over segments of 120 and 160
# frames. It normalizes the 13 static columns, before the deltas. That the paper did so is our inference.
class_path: torchnorm.FrontEnd
init_args:
  sample_rate: 8000
  kind: MFCC_0_D_A
  num_channels: 23
  low_freq: 64
  delta_window: 3
  acc_window: 2
  static:
    class_path: torchnorm.HOCMN
    init_args:
      odd: 3
      even: 100
      odd_window: 120
      even_window: 160
