class_path: torchnorm.FrontEnd
init_args:
  sample_rate: 8000
  kind: MFCC_0_D
  num_channels: 6
  num_ceps: 2
  spectral: {class_path: torchnorm.LogMMSE, init_args: {noise_frames: 5, steady_only: false}}
  normalize: {class_path: torchnorm.OnlineCMVN, init_args: {num_features: 6, window: 60, speaker_frames: 30, norm_vars: true}}
