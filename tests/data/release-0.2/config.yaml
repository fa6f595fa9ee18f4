class_path: torchnorm.FrontEnd
init_args:
  sample_rate: 8000
  kind: MFCC_0_D
  num_channels: 6
  num_ceps: 2
  filterbank: pca
  spectral: {class_path: torchnorm.MMSEEstimator, init_args: {noise_frames: 5}}
  mel: {class_path: torchnorm.SpectralSubtraction, init_args: {alpha: 0.5, noise_frames: 5, learnable: true}}
  log_mel: {class_path: torchnorm.RASTA, init_args: {learnable: true}}
  static:
    class_path: torchnorm.Sequential
    init_args:
      layers:
        - {class_path: torchnorm.TemporalFilter, init_args: {num_features: 3, length: 5}}
        - {class_path: torchnorm.HOCMN, init_args: {odd_window: 20, even_window: 20, learnable: true}}
        - class_path: torchnorm.adaptation.SignalBiasRemoval
          init_args:
            gmm: {class_path: torchnorm.adaptation.DiagonalGMM, init_args: {num_components: 2, num_features: 3}}
  normalize:
    class_path: torchnorm.Sequential
    init_args:
      layers:
        - {class_path: torchnorm.MAPCMN, init_args: {num_features: 6, norm_vars: true}}
        - {class_path: torchnorm.GlobalCMVN, init_args: {num_features: 6}}
