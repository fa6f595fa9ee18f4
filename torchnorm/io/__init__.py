"""Corpora, audio, features, statistics, noise spectra and configurations, in the forms that users have."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from .. import _exports
from .._formats.audio.sound_files import read_audio as read_audio
from .._formats.audio.writing import write_audio as write_audio
from .._formats.features import read_ark as read_ark
from .._formats.features import read_features as read_features
from .._formats.features import read_scp as read_scp
from .._formats.features import write_ark as write_ark
from .._formats.features import write_npy as write_npy
from .._formats.files import FileFormatError as FileFormatError
from .._formats.htk.features import HTKFeatures as HTKFeatures
from .._formats.htk.features import read_htk as read_htk
from .._formats.htk.features import write_htk as write_htk
from .._formats.julius.noise import read_noise_spectrum as read_noise_spectrum
from .._formats.julius.noise import write_noise_spectrum as write_noise_spectrum
from .._formats.statistics import Statistics as Statistics
from .._formats.statistics_files import read_speaker_statistics as read_speaker_statistics
from .._formats.statistics_files import read_statistics as read_statistics
from .._formats.statistics_files import write_statistics as write_statistics
from .._formats.yaml_files import read_yaml as read_yaml
from ._collate import collate as collate
from ._config import load_config as load_config
from ._dataset import AudioDataset as AudioDataset
from ._dataset import Utterance as Utterance
from ._describe import save_config as save_config
from ._describe import to_config as to_config
from ._helpers import locate as locate
from ._helpers import read_text as read_text
from ._helpers import replacing as replacing
from ._helpers import resample as resample
from ._model_inputs import model_inputs as model_inputs
from ._pretrained import from_pretrained as from_pretrained

if not _TYPE_CHECKING:
    __all__ = _exports.public_names(globals())
