# The smallest run that goes end to end, on synthetic digits.
data: {source: synthetic, voices: 3, takes: 6, train_words: 200, dev_words: 20, test_words: 30, snrs: [15, 0]}
front_end:
  normalize: {class_path: torchnorm.CMVN}
hmm: {gaussians: 1, silence_gaussians: 2, penalties: [30, 100]}
