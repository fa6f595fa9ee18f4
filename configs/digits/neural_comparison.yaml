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
  dilations: [1, 2, 4, 8]
  augment: [{class_path: SpeedPerturb}]
  rooms: rooms
  rooms_share: 0.1
  masks: [{class_path: SpecAugment, init_args: {freq_share: 0.1, time_width: 5, time_warp: 0}}]
  trainer: {max_epochs: 64, enable_progress_bar: false}  # with CMVN, 128 epochs are no better

tables:
  Arabic digits, CTC model on 23 log-mel channels:
    baseline: CMVN
    seeds: [0, 1, 2]
    rows:
      CMVN: {front_end: {normalize: {class_path: CMVN}}}
      # The model scales its input by the statistics of the training set, so this row has that normalization alone.
      corpus statistics: {}
      MAP-CMN: {front_end: {normalize: {class_path: MAPCMN, init_args: {num_features: 23}}}}
      RASTA: {front_end: {log_mel: {class_path: RASTA}}}
      HOCMN [1,3,100] l=86: {front_end: {normalize: {class_path: HOCMN, init_args: {odd_window: 86, even_window: 86}}}}
      PCEN, learned:
        front_end: {kind: MELSPEC, log_mel: {class_path: PCEN, init_args: {num_features: 23, learnable: true}}}
