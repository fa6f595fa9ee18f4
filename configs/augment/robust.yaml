# Rooms, noises, microphones and telephones, without any files. For another rate than 16 kHz, give load_config a sample_rate.
class_path: Sequential
init_args:
  layers:
    - class_path: SpeedPerturb
    - class_path: SimulatedReverb
      init_args: {p: 0.3}
    - class_path: OneOf # each Mix adds rows that are already mixed, so three make a babble of up to seven talkers
      init_args:
        p: 0.35
        layers:
          - class_path: Sequential
            init_args:
              layers:
                - {class_path: Mix, init_args: {snr: [8, 22]}}
                - {class_path: Mix, init_args: {snr: [8, 22]}}
                - {class_path: Mix, init_args: {snr: [8, 22]}}
    - class_path: ColoredNoise
      init_args: {snr: [-5, 22], exponent: [-0.5, 2.5], p: 0.8}
    - class_path: Equalizer
      init_args: {p: 0.5}
    - class_path: Clip
      init_args: {p: 0.1}
    - class_path: OneOf
      init_args:
        p: 0.3
        layers:
          - class_path: LowPass
          - class_path: Sequential
            init_args:
              layers: [{class_path: Channel, init_args: {kind: telephone}}, {class_path: Codec}]
