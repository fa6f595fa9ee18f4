# Normalizations in front of the CTC model, with the same augmentation, on speakers that it has not heard. Set B has
# noises that it has not heard either. Needs --noise, and as --data a folder that holds arabic_digits/ and rooms/.
data:
  source: arabic
  folder: arabic_digits
  strings: aurora
  noises_a: [babble, boat, rain, street_park]
  noises_b: [street_city, restaurant, train, wind]
backend: neural
training: multi
front_end: {kind: FBANK, use_power: true}
neural:
  dilations: [1, 2, 4]
  augment: [{class_path: SpeedPerturb}]
  rooms: rooms
  rooms_share: 0.1
  masks: [{class_path: SpecAugment, init_args: {freq_share: 0.1, time_width: 5, time_warp: 0}}]
  trainer: {max_epochs: 16, enable_progress_bar: false}

define:
  - &cmvn {class_path: CMVN}
  - &pcen {class_path: PCEN, init_args: {num_features: 23, learnable: true}}

tables:
  Arabic digits, CTC model on 23 log-mel channels:
    baseline: CMVN
    seeds: [0, 1, 2]
    rows:
      CMVN: {front_end: {normalize: *cmvn}}
      HOCMN [1,3,100]: {front_end: {normalize: {class_path: HOCMN}}}
      PCEN, learned: {front_end: {kind: MELSPEC, log_mel: *pcen}}
      subtraction, learned, and CMVN:
        front_end:
          spectral: {class_path: SpectralSubtraction, init_args: {learnable: true, noise_from: quietest}}
          normalize: *cmvn
      MVA: {front_end: {normalize: {class_path: Sequential, init_args: {layers: [*cmvn, {class_path: ARMA}]}}}}
      VTS and CMVN:
        front_end:
          log_mel:
            class_path: torchnorm.adaptation.VTSCompensation
            init_args:
              gmm: {class_path: torchnorm.adaptation.DiagonalGMM, init_args: {num_components: 64, num_features: 23}}
          normalize: *cmvn
      # The model scales its input by the statistics of the training set, so this row has that normalization alone.
      corpus statistics alone: {}
      best chain with PCEN:
        candidates:
          PCEN: {front_end: {kind: MELSPEC, log_mel: *pcen}}
          PCEN and ARMA: {front_end: {kind: MELSPEC, log_mel: *pcen, normalize: {class_path: ARMA}}}
          subtraction and PCEN:
            front_end:
              kind: MELSPEC
              spectral: {class_path: SpectralSubtraction, init_args: {noise_from: quietest}}
              log_mel: *pcen
          PCEN with faster smoothing:
            front_end:
              kind: MELSPEC
              log_mel: {class_path: PCEN, init_args: {num_features: 23, learnable: true, smoothing: 0.1}}
