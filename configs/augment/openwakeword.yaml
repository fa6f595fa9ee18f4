# openWakeWord's augmentation of its clips. It reads the folders noises and rirs, from the working directory or from beside
# a copy of this file. openWakeWord draws most of these once for a batch; here each row draws.
class_path: Sequential
init_args:
  layers:
    - class_path: Equalizer
      init_args: {db: [-6, 6], p: 0.25}
    - class_path: Distort # it sets the drive by a percentile of the samples, which gives about these on speech
      init_args: {drive: [0.05, 0.35], p: 0.25}
    - class_path: PitchShift
      init_args: {semitones: [-3, 3], p: 0.25}
    - class_path: BandStop
      init_args: {center: [200, 4000], width: [0.5, 1.99], relative: true, p: 0.25}
    - class_path: ColoredNoise # its decay of -1 to 2 is that of the amplitude, and ours is that of the power
      init_args: {snr: [10, 30], exponent: [-2, 4], p: 0.25}
    - class_path: AddNoise
      init_args: {noises: noises, snr: [-10, 15], p: 0.75}
    - class_path: Gain
      init_args: {db: [-18, 0]}
    - class_path: Reverb
      init_args: {impulse_responses: rirs, align: peak, p: 0.5}
