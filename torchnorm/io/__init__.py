"""Audio, features, statistics, noise spectra and layer configurations, in the forms that users have."""

from .._formats.audio.sound_files import read_audio, write_audio
from .._formats.features import read_ark, read_features, read_scp, write_ark, write_npy
from .._formats.files import FileFormatError
from .._formats.htk.features import HTKFeatures, read_htk, write_htk
from .._formats.julius.noise import read_noise_spectrum, write_noise_spectrum
from .._formats.statistics import Statistics
from .._formats.statistics_files import read_speaker_statistics, read_statistics, write_statistics
from ._config import load_config, read_yaml
from ._dataset import AudioDataset, Utterance
from ._describe import save_config, to_config
from ._helpers import locate, read_text, replacing, resample

__all__ = [
    "AudioDataset",
    "FileFormatError",
    "HTKFeatures",
    "Statistics",
    "Utterance",
    "load_config",
    "locate",
    "read_ark",
    "read_audio",
    "read_features",
    "read_htk",
    "read_noise_spectrum",
    "read_scp",
    "read_speaker_statistics",
    "read_statistics",
    "read_text",
    "read_yaml",
    "replacing",
    "resample",
    "save_config",
    "to_config",
    "write_ark",
    "write_audio",
    "write_htk",
    "write_noise_spectrum",
    "write_npy",
    "write_statistics",
]
