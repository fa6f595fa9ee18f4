"""Audio: recognizing containers, reading them whole, resampling, and the cache of a ``SoundBank``."""
