# SpeechBrain's ECAPA-TDNN recipe for VoxCeleb. It reads the folders noises and rirs, from the working directory or from
# beside a copy of this file. The batch grows fivefold: speakers[result.rows] are its labels.
# SpeechBrain places its dropped bands evenly in hertz, and here they are even on the mel scale.
class_path: Sequential
init_args:
  layers:
    - class_path: Crop
      init_args: {samples: 48000}
    - class_path: Copies
      init_args:
        layers:
          - {class_path: AddNoise, init_args: {noises: noises, snr: [0, 15]}}
          - {class_path: Reverb, init_args: {impulse_responses: rirs, align: peak}}
          - {class_path: BandStop, init_args: {center: [400, 8000], width: 900, count: [1, 3]}}
          - {class_path: DropChunk, init_args: {count: [1, 5], ms: [62.5, 125]}}
    - class_path: LogMel
      init_args: {n_mels: 80, window: hamming, pad_mode: constant, symmetric_filters: true, log: db, top_db: 80}
    - class_path: CMVN
      init_args: {norm_vars: false}
