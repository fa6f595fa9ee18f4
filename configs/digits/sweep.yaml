# Every published comparison. Needs --data and --noise.
base: fsdd.yaml

define:
  - &cmvn {class_path: CMVN}
  - &arma {class_path: ARMA}
  - &heq {class_path: HEQ}
  - &fir {class_path: TemporalFilter, init_args: {num_features: 39}}
  - &subtraction {class_path: SpectralSubtraction}
  # The paper's segments are cut off at the ends of the utterance, as HOCMN's are; SlidingCMVN would move them.
  - &cmvn86 {class_path: HOCMN, init_args: {odd: null, even: 2, even_window: 86}}
  - &hocmn2 {class_path: HOCMN, init_args: {odd: 3, even: 2, odd_window: 86, even_window: 86}}
  - &hocmn100 {class_path: HOCMN, init_args: &l86 {odd: 3, even: 100, odd_window: 86, even_window: 86}}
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
          HOCMN [1,3,2] l=86, ARMA: {front_end: {normalize: *smoothed}}
          HOCMN [1,3,100] l=86, ARMA:
            front_end: {normalize: {class_path: Sequential, init_args: {layers: [*hocmn100, *arma]}}}
          HEQ l=86, ARMA:
            front_end:
              normalize: {class_path: Sequential, init_args: {layers: [{class_path: HEQ, init_args: {window: 86}}, *arma]}}
          subtraction, HOCMN [1,3,2] l=86, ARMA: {front_end: {spectral: *subtraction, normalize: *smoothed}}
          HOCMN [1,3,2] l=86 and ARMA before the deltas: {front_end: {static: *smoothed}}
          HOCMN [1,3,2] l=86 before the deltas and after, ARMA: {front_end: {static: *hocmn2, normalize: *smoothed}}
      HOCMN, window chosen:
        candidates:
          "[1,3,100] l=40": {front_end: {normalize: {class_path: HOCMN, init_args: {odd_window: 40, even_window: 40}}}}
          "[1,3,100] l=60": {front_end: {normalize: {class_path: HOCMN, init_args: {odd_window: 60, even_window: 60}}}}
          "[1,3,100] l=86": {front_end: {normalize: *hocmn100}}
          "[1,3,100] l=120": {front_end: {normalize: {class_path: HOCMN, init_args: {odd_window: 120, even_window: 120}}}}
      HOCMN [1,3,100] l=120/160:
        front_end: {normalize: {class_path: HOCMN, init_args: {odd_window: 120, even_window: 160}}}
        published: 84.73
      HOCMN [1,100] l=86: &even100 {front_end: {normalize: {class_path: HOCMN, init_args: {odd: null, even_window: 86}}}}
      CMN: {front_end: {normalize: {class_path: CMVN, init_args: {norm_vars: false}}}}
      MAP-CMN: {front_end: {normalize: {class_path: MAPCMN, init_args: {num_features: 39, mean_dims: 13}}}}
      RASTA: {front_end: {log_mel: {class_path: RASTA}}}
      spectral subtraction: {front_end: {spectral: *subtraction}}
      HEQ: {front_end: {normalize: *heq}}
      MVA: {front_end: {normalize: {class_path: Sequential, init_args: {layers: [*cmvn, *arma]}}}}
      CMVN, PCA filter: {front_end: {normalize: *filtered}}
      CMVN, LDA filter: {front_end: {normalize: *filtered}, filter_design: lda}
      CMVN, MCE filter: {front_end: {normalize: *filtered}, filter_design: mce}
      PCA filter bank, CMVN: {front_end: {filterbank: pca, normalize: *cmvn}}
      MMSE log estimator: {front_end: {spectral: {class_path: MMSEEstimator}}}
      signal bias removal:
        front_end:
          static:
            class_path: torchnorm.adaptation.SignalBiasRemoval
            init_args:
              gmm: {class_path: torchnorm.adaptation.DiagonalGMM, init_args: {num_components: 32, num_features: 13}}
      PMC: {hmm: {compensation: pmc}}
      VTS: {hmm: {compensation: vts}}
