# From audio to audio, in front of a recognizer that cannot be retrained. It reduces steady noise, and needs no fitting.
class_path: torchnorm.Denoise
init_args:
  sample_rate: 16000
  frame_ms: 32
  shift_ms: 8
  spectral_layer: {class_path: torchnorm.LogMMSE}
