model:
  sample_rate: 16000
  train_ds: {manifest_filepath: '???', sample_rate: '${model.sample_rate}'}
  preprocessor:
    _target_: nemo.collections.asr.modules.AudioToMelSpectrogramPreprocessor
    sample_rate: ${model.sample_rate}
    normalize: NA
    window_size: 0.025
    window_stride: 0.01
    features: 128
    n_fft: 512
    frame_splicing: 1
    dither: 1e-5
    pad_to: 0
