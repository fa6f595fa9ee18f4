# MFCCs less the running mean of the 13 statics, without delay.
# To start from a generic mean, add  from_file: PATH  beside num_features.
class_path: torchnorm.FrontEnd
init_args:
  sample_rate: 16000
  kind: MFCC_0_D_A
  normalize:
    class_path: torchnorm.MAPCMN
    init_args:
      num_features: 39
      mean_dims: 13
