preprocessor:
  _target_: nemo.collections.asr.modules.AudioToMelSpectrogramPreprocessor
