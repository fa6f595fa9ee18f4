"""``torchnorm denoise``."""

from argparse import Namespace

from .._core.framing import frame_geometry
from .._formats.files import FileFormatError
from ..io._audio import write_audio
from ..spectral.subtraction import SpectralSubtraction
from ..waveform.denoise import Denoise
from ._inputs import Reader


def run(arguments: Namespace) -> int:
    waveform, rate = Reader(arguments).audio(arguments.input)
    if arguments.output.exists() and arguments.output.samefile(arguments.input):
        raise FileFormatError(arguments.output, "it is the input, which would be lost: choose another name")
    layer = SpectralSubtraction(
        arguments.alpha, arguments.floor, arguments.rule, noise=arguments.noise, tracking=arguments.tracking
    )
    fft_size = frame_geometry(rate, 25, 10)[2]
    if layer.noise is not None and len(layer.noise) != fft_size // 2 + 1:
        raise FileFormatError(
            arguments.noise, f"it is for an FFT of {2 * len(layer.noise) - 2} points, but {rate} Hz needs {fft_size}"
        )
    write_audio(arguments.output, Denoise(layer, rate)(waveform), rate)
    print(f"wrote {arguments.output}")
    return 0
