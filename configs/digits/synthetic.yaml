# Needs no data: digits synthesized by espeak-ng, in generated noises. `make recipe` runs it.
data: {source: synthetic, train_words: 1200, dev_words: 120, test_words: 300}

tables:
  Synthetic digits, GMM-HMM, clean training:
    baseline: CMVN
    rows:
      none:
      CMVN:
        front_end:
          normalize: {class_path: torchnorm.CMVN}
      HOCMN [1,3,2] l=86:
        front_end:
          normalize:
            class_path: torchnorm.HOCMN
            init_args: {odd: 3, even: 2, odd_window: 86, even_window: 86}
