"""``torchnorm denoise``."""

from argparse import Namespace

import torch

from .._core.chain import declaration_of
from .._core.sequential import Sequential
from .._formats.audio.resampling import resample
from .._formats.audio.sound_files import write_audio
from .._formats.entries import Entry
from .._formats.files import FileFormatError
from .._formats.julius.noise import read_noise_for
from .._ops.plain.framing import frame_geometry
from ..io._config import find_config, presets
from ..spectral.subtraction import SpectralSubtraction
from ..waveform.denoise import Denoise
from ._arguments import parser
from ._inputs import Reader
from ._report import say
from ._waveforms import waveform_chain

_OF_SUBTRACTION = ("alpha", "floor", "rule", "noise", "tracking", "noise_from")


def _subtraction(arguments: Namespace, rate: int) -> Denoise:
    options = {name: getattr(arguments, name) for name in _OF_SUBTRACTION}
    if arguments.noise:
        options["noise"] = read_noise_for(arguments.noise, frame_geometry(rate, frame_ms=25, shift_ms=10).fft_size)
    return Denoise(SpectralSubtraction(**options), rate)


def _configured(arguments: Namespace, rate: int) -> tuple[Sequential, int]:
    """The chain, and the rate that it takes. A preset has nothing stored at its own rate, so it takes the file's."""
    defaults = parser().parse_args(["denoise", "in", "out"])
    for name in _OF_SUBTRACTION:
        if getattr(arguments, name) != getattr(defaults, name):
            raise ValueError(f"--{name.replace('_', '-')} cannot be used with --config, which holds its own settings")
    layers, own_rate = waveform_chain(arguments.config)
    if find_config(arguments.config) == presets()["denoise"]:
        layers[0].sample_rate = own_rate = rate  # type: ignore[assignment]
    return Sequential(*layers).eval(), own_rate or rate


@torch.no_grad()
def run(arguments: Namespace) -> int:
    utterance = Reader(arguments).audio(Entry(arguments.input.stem, arguments.input))
    rate = round(utterance.rate)
    if arguments.output.exists() and arguments.output.samefile(arguments.input):
        raise FileFormatError(arguments.output, "it is the input, which would be lost: choose another name")
    if arguments.config is None:
        cleaned = _subtraction(arguments, rate)(utterance.data)
    else:
        chain, chains_rate = _configured(arguments, rate)
        if chains_rate != rate:
            say("notice", f"resampling {arguments.input} from {rate} Hz to the configuration's {chains_rate} Hz")
        result = chain(resample(utterance.data, rate, chains_rate))
        cleaned = result[0] if isinstance(result, tuple) else result
        rate = round(chains_rate / declaration_of(chain).stride)
    write_audio(arguments.output, cleaned, rate)
    print(f"wrote {arguments.output}")
    return 0
