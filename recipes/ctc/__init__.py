"""A CTC model in Lightning that trains on manifests or Kaldi directories. It is meant to be copied."""
