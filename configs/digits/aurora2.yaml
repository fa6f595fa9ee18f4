# The licensed Aurora-2: --data is the folder that holds SPEECHDATA. This has not run on the real corpus.
base: protocol.yaml
data: {source: aurora2}
front_end:
  static:
    class_path: torchnorm.HOCMN
    init_args: {odd: 3, even: 100, odd_window: 120, even_window: 160}
