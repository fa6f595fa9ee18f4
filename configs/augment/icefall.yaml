# icefall's LibriSpeech recipes. It reads the folder musan, from the working directory or from beside a copy of this file.
# icefall stores all three speeds of each utterance; here each row draws one.
class_path: Sequential
init_args:
  layers:
    - class_path: SpeedPerturb
      init_args: {factors: [0.9, 1.0, 1.1]}
    - class_path: AddNoise
      init_args: {noises: musan, snr: [10, 20], p: 0.5}
    - class_path: KaldiFrontEnd
      init_args: {num_mel_bins: 80, high_freq: -400, snip_edges: false, scale: 1}
    - class_path: SpecAugment
      init_args:
        {freq_masks: 2, freq_width: 26, time_masks: 10, time_width: 100, time_total_share: 0.15, time_warp: 80, fill: mean, p: 0.9}
