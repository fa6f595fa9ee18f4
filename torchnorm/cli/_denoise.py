"""``torchnorm denoise``."""

from argparse import Namespace

from .._formats.audio.sound_files import write_audio
from .._formats.entries import Entry
from .._formats.files import FileFormatError
from .._formats.julius.noise import read_noise_for
from .._ops.plain.framing import frame_geometry
from ..spectral.subtraction import SpectralSubtraction
from ..waveform.denoise import Denoise
from ._inputs import Reader


def run(arguments: Namespace) -> int:
    utterance = Reader(arguments).audio(Entry(arguments.input.stem, arguments.input))
    rate = round(utterance.rate)
    if arguments.output.exists() and arguments.output.samefile(arguments.input):
        raise FileFormatError(arguments.output, "it is the input, which would be lost: choose another name")
    noise = (
        read_noise_for(arguments.noise, frame_geometry(rate, frame_ms=25, shift_ms=10).fft_size)
        if arguments.noise
        else None
    )
    layer = SpectralSubtraction(
        arguments.alpha,
        arguments.floor,
        arguments.rule,
        noise=noise,
        tracking=arguments.tracking,
        noise_from=arguments.noise_from,
    )
    write_audio(arguments.output, Denoise(layer, rate)(utterance.data), rate)
    print(f"wrote {arguments.output}")
    return 0
