"""What a waveform layer does for a pretrained recognizer that stays as it is."""
