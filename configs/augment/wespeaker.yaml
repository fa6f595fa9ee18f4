# WeSpeaker's VoxCeleb recipe. It reads the folders musan and rirs, from the working directory or from beside a copy of this file.
# WeSpeaker counts each speed as another speaker: take it from draws["0"]["factor"] of run.
# It also scales an augmented chunk to full scale, which the mean normalization undoes.
class_path: Sequential
init_args:
  layers:
    - class_path: SpeedPerturb
      init_args: {factors: [0.9, 1.0, 1.1]}
    - class_path: Crop
      init_args: {samples: 32240, short: repeat} # 200 frames
    - class_path: OneOf
      init_args:
        p: 0.6
        weights: [2016, 930, 426, 660] # half are rooms, and the others go by MUSAN's numbers of files
        layers:
          - {class_path: Reverb, init_args: {impulse_responses: rirs}}
          - {class_path: AddNoise, init_args: {noises: musan/noise, snr: [0, 15]}}
          - {class_path: AddNoise, init_args: {noises: musan/speech, snr: [10, 30]}}
          - {class_path: AddNoise, init_args: {noises: musan/music, snr: [5, 15]}}
    - class_path: KaldiFrontEnd
      init_args: {num_mel_bins: 80, window_type: hamming, dither: 1.0}
    - class_path: CMVN
      init_args: {norm_vars: false}
