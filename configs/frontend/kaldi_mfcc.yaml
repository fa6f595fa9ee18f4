# Kaldi's 13 MFCCs with the defaults of torchaudio: c0 first, and no dither.
class_path: torchnorm.KaldiFrontEnd
init_args:
  sample_rate: 16000
  kind: mfcc
