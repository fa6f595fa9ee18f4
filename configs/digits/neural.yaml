# The CTC model, with noise, channels and VTLN factors drawn on the fly. Needs --data and --noise.
base: hocmn.yaml
backend: neural
training: multi
front_end:
  random_warp: [0.92, 1.08]
neural:
  augment:
    - class_path: torchnorm.Channel
      init_args: {kind: random, sample_rate: 8000, p: 0.5}
  trainer: # arguments of lightning.Trainer
    accelerator: auto
    devices: 1
    precision: 32-true
    max_epochs: 20
