"""Readers and writers of audio, corpora, features, statistics and other tools' settings. They depend on no layer."""
