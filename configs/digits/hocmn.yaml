# The GMM-HMM behind HOCMN[1,3,100] with l=86. Needs --data and --noise.
base: fsdd.yaml
front_end:
  normalize:
    class_path: torchnorm.HOCMN
    init_args: {odd: 3, even: 100, odd_window: 86, even_window: 86}
