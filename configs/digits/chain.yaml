# The best chain by Aurora-2's protocol, on speakers that the model has not heard. One candidate is chosen for both
# corpora. Needs --noise, and as --data a folder that holds fsdd/ and arabic_digits/.
base: protocol.yaml
data:
  noises_a: [babble, boat, rain, street_park]
  noises_b: [street_city, restaurant, train, wind]

define:
  - &mmse {class_path: MMSEEstimator, init_args: {noise_from: minimum}}
  - &vts
    class_path: torchnorm.adaptation.VTSCompensation
    init_args:
      gmm: {class_path: torchnorm.adaptation.DiagonalGMM, init_args: {num_components: 64, num_features: 23}}
      to_log_power: 2
  - &heq_arma2 {class_path: Sequential, init_args: {layers: [{class_path: HEQ}, {class_path: ARMA}]}}
  - &heq_arma4
    class_path: Sequential
    init_args: {layers: [{class_path: HEQ}, {class_path: ARMA, init_args: {order: 4}}]}
  - &rows
    CMVN: {front_end: {normalize: {class_path: CMVN}}}
    best chain:
      choose_across_tables: true
      candidates:
        MMSE, HEQ, ARMA of order 4: {front_end: {spectral: *mmse, normalize: *heq_arma4}}
        MMSE, VTS, HEQ, ARMA of order 2: {front_end: {spectral: *mmse, log_mel: *vts, normalize: *heq_arma2}}
        MMSE, VTS, HEQ, ARMA of order 4: {front_end: {spectral: *mmse, log_mel: *vts, normalize: *heq_arma4}}

tables:
  Arabic digits: {data: {source: arabic, folder: arabic_digits}, baseline: CMVN, rows: *rows}
  FSDD: {data: {source: fsdd, folder: fsdd, folds: 3}, baseline: CMVN, rows: *rows}
