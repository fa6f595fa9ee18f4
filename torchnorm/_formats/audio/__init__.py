"""Audio: recognizing containers, reading them whole, resampling, listed effects, and the cache of a ``SoundBank``."""
