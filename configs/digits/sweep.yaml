# Many methods on FSDD, with Viterbi training and on speakers that the model has heard. Needs --data and --noise.
base: fsdd.yaml

define:
  - &cmvn {class_path: CMVN}
  - &arma {class_path: ARMA}
  - &heq {class_path: HEQ}
  - &heq86 {class_path: HEQ, init_args: {window: 86}}
  - &mmse {class_path: MMSEEstimator, init_args: {noise_from: leading}}
  - &mva {class_path: Sequential, init_args: {layers: [*cmvn, *arma]}}
  - &fir {class_path: TemporalFilter, init_args: {num_features: 39}}
  - &subtraction {class_path: SpectralSubtraction, init_args: {noise_from: leading}}
  # The paper's segments are cut off at the ends of the utterance, as HOCMN's are; SlidingCMVN would move them.
  - &cmvn86 {class_path: HOCMN, init_args: {odd: null, even: 2, even_window: 86}}
  - &hocmn2 {class_path: HOCMN, init_args: {odd: 3, even: 2, odd_window: 86, even_window: 86}}
  - &hocmn100 {class_path: HOCMN, init_args: {odd: 3, even: 100, odd_window: 86, even_window: 86}}
  - &filtered {class_path: Sequential, init_args: {layers: [*cmvn, *fir]}}
  - &smoothed {class_path: Sequential, init_args: {layers: [*hocmn2, *arma]}}

tables:
  GMM-HMM, clean training:
    baseline: CMVN
    rows:
      none: {figures: true}
      CMVN: {front_end: {normalize: *cmvn}, published: 75.08, figures: true}
      CMVN l=86: {front_end: {normalize: *cmvn86}, published: 78.87, figures: true}
      HOCMN [1,3,2] l=86: {front_end: {normalize: *hocmn2}, published: 81.47}
      HOCMN [1,3,100] l=86: {front_end: {normalize: *hocmn100}, figures: true}
      best chain:
        figures: true
        candidates:
          CMVN l=86, ARMA: {front_end: {normalize: &cmvn_arma {class_path: Sequential, init_args: {layers: [*cmvn86, *arma]}}}}
          HOCMN [1,3,2] l=86, ARMA: {front_end: {normalize: *smoothed}}
          HEQ l=86, ARMA: {front_end: {normalize: &heq_arma {class_path: Sequential, init_args: {layers: [*heq86, *arma]}}}}
          HOCMN [1,3,2] l=86 and ARMA before the deltas: {front_end: {static: *smoothed}}
          subtraction, CMVN l=86, ARMA: {front_end: {spectral: *subtraction, normalize: *cmvn_arma}}
          MMSE, CMVN l=86, ARMA: {front_end: {spectral: *mmse, normalize: *cmvn_arma}}
          MMSE, MVA: {front_end: {spectral: *mmse, normalize: *mva}}
          MMSE, HOCMN [1,3,2] l=86, ARMA: {front_end: {spectral: *mmse, normalize: *smoothed}}
          MMSE, HEQ, ARMA: &best
            front_end: {spectral: *mmse, normalize: &equalized {class_path: Sequential, init_args: {layers: [*heq, *arma]}}}
          MMSE, CMVN, ARMA of order 4:
            front_end:
              spectral: *mmse
              normalize: {class_path: Sequential, init_args: {layers: [*cmvn, {class_path: ARMA, init_args: {order: 4}}]}}
          MMSE, HEQ, ARMA of order 4:
            front_end:
              spectral: *mmse
              normalize: {class_path: Sequential, init_args: {layers: [*heq, {class_path: ARMA, init_args: {order: 4}}]}}
          MMSE, HOCMN [1,3,2], ARMA:
            front_end:
              spectral: *mmse
              normalize: {class_path: Sequential, init_args: {layers: [{class_path: HOCMN, init_args: {even: 2}}, *arma]}}
          MMSE, HEQ before the deltas and after, ARMA: {front_end: {spectral: *mmse, static: *heq, normalize: *equalized}}
          MMSE, power spectrum, HEQ, ARMA: {front_end: {spectral: *mmse, use_power: true, normalize: *equalized}}
          MMSE of the power, HEQ, ARMA:
            front_end: {spectral: {class_path: MMSEEstimator, init_args: {criterion: power, noise_from: leading}}, normalize: *equalized}
          MMSE, smoothed channels, HEQ, ARMA: {front_end: {spectral: *mmse, mel: *arma, normalize: *equalized}}
          MMSE with tracking, MVA:
            front_end: {spectral: {class_path: MMSEEstimator, init_args: {tracking: 0.95, noise_from: leading}}, normalize: *mva}
          MMSE, MVA before the deltas, CMVN: {front_end: {spectral: *mmse, static: *mva, normalize: *cmvn}}
          power spectrum, HOCMN [1,3,2] l=86, ARMA: {front_end: {use_power: true, normalize: *smoothed}}
          smoothed channels, HOCMN [1,3,2] l=86: {front_end: {use_power: true, mel: *arma, normalize: *hocmn2}}
      HOCMN, window chosen:
        candidates:
          "[1,3,100] l=60": {front_end: {normalize: {class_path: HOCMN, init_args: {odd_window: 60, even_window: 60}}}}
          "[1,3,100] l=86": {front_end: {normalize: *hocmn100}}
          "[1,3,100] l=120": {front_end: {normalize: {class_path: HOCMN, init_args: {odd_window: 120, even_window: 120}}}}
      HOCMN [1,3,100] l=120/160:
        front_end: {normalize: {class_path: HOCMN, init_args: {odd_window: 120, even_window: 160}}}
        published: 84.73
      HOCMN [1,100] l=86: {front_end: {normalize: {class_path: HOCMN, init_args: {odd: null, even_window: 86}}}}
      HOCMN [1,3,2], whole utterance: {front_end: {normalize: {class_path: HOCMN, init_args: {even: 2}}}}
      CMN: {front_end: {normalize: {class_path: CMVN, init_args: {norm_vars: false}}}}
      MAP-CMN: {front_end: {normalize: {class_path: MAPCMN, init_args: {num_features: 39, mean_dims: 13}}}}
      RASTA: {front_end: {log_mel: {class_path: RASTA}}}
      spectral subtraction: {front_end: {spectral: *subtraction}}
      HEQ: {front_end: {normalize: *heq}}
      MVA: {front_end: {normalize: *mva}}
      CMVN, PCA filter: {front_end: {normalize: *filtered}}
      CMVN, LDA filter: {front_end: {normalize: *filtered}, filter_design: lda}
      CMVN, MCE filter: {front_end: {normalize: *filtered}, filter_design: mce}
      PCA filter bank, CMVN: {front_end: {filterbank: pca, normalize: *cmvn}}
      MMSE log estimator: {front_end: {spectral: *mmse}}
      signal bias removal:
        front_end:
          static:
            class_path: torchnorm.adaptation.SignalBiasRemoval
            init_args:
              gmm: {class_path: torchnorm.adaptation.DiagonalGMM, init_args: {num_components: 32, num_features: 13}}
      PMC: {hmm: {compensation: pmc}}
      VTS: {hmm: {compensation: vts}}

  GMM-HMM, clean training, 0.3 to 1.3 s of silence at each end:
    baseline: CMVN
    data: {extra_silence: 1.0}
    rows:
      CMVN: {front_end: {normalize: *cmvn}}
      CMVN l=86: {front_end: {normalize: *cmvn86}}
      HOCMN [1,3,2] l=86: {front_end: {normalize: *hocmn2}}
      MMSE, HEQ, ARMA: *best

  GMM-HMM, multi-condition training:
    baseline: CMVN
    training: multi
    rows:
      none:
      CMVN: {front_end: {normalize: *cmvn}}
      CMVN l=200:
        front_end: {normalize: {class_path: HOCMN, init_args: {odd: null, even: 2, even_window: 200}}}
        published: 90.05
      HEQ: {front_end: {normalize: *heq}, published: 91.05}
      HOCMN [1,3,100] l=86: {front_end: {normalize: *hocmn100}, published: 91.17}
      MMSE, HEQ, ARMA: *best

  "Odd orders, HOCMN [1,u,100] l=86":
    baseline: u=3
    rows:
      u=3: {front_end: {normalize: *hocmn100}}
      u=2.9:
        front_end: {normalize: {class_path: HOCMN, init_args: {odd: 2.9, odd_window: 86, even_window: 86}}}
      u=3.2:
        front_end: {normalize: {class_path: HOCMN, init_args: {odd: 3.2, odd_window: 86, even_window: 86}}}
      u=3.4:
        front_end: {normalize: {class_path: HOCMN, init_args: {odd: 3.4, odd_window: 86, even_window: 86}}}
      u=4.5, 10 iterations:
        front_end: {normalize: {class_path: HOCMN, init_args: {odd: 4.5, odd_window: 86, even_window: 86, iterations: 10}}}
      u=6, 10 iterations:
        front_end: {normalize: {class_path: HOCMN, init_args: {odd: 6, odd_window: 86, even_window: 86, iterations: 10}}}
