# MFCCs from RASTA-filtered log mel channels.
class_path: torchnorm.FrontEnd
init_args:
  sample_rate: 16000
  kind: MFCC_0_D_A
  log_mel:
    class_path: torchnorm.RASTA
