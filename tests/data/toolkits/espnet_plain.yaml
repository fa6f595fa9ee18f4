frontend: default
frontend_conf: {n_mels: 30, window: null, center: false, frontend_conf: {use_wpe: false}}
normalize: utterance_mvn
normalize_conf: {norm_means: false, norm_vars: true}
