"""The front ends as functions."""

from typing import Any

from torch import Tensor

from .._core.batch import Lengths
from ._engine import Warp
from .frontend import FrontEnd
from .kaldi import KaldiFrontEnd
from .log_mel import LogMel


def front_end(waveform: Tensor, lengths: Lengths = None, warp: Warp = None, **options: Any) -> tuple[Tensor, Tensor]:
    """:class:`torchnorm.FrontEnd` in one call; ``options`` are its arguments. The filter bank is built every time.

    Example:
        >>> torchnorm.functional.front_end(torch.zeros(16000), kind="FBANK", num_channels=40)[0].shape
        torch.Size([98, 40])
    """
    return FrontEnd(**options)(waveform, lengths, warp)


def kaldi_front_end(
    waveform: Tensor, lengths: Lengths = None, warp: Warp = None, **options: Any
) -> tuple[Tensor, Tensor]:
    """:class:`torchnorm.KaldiFrontEnd` in one call; ``options`` are its arguments.

    Example:
        >>> torchnorm.functional.kaldi_front_end(torch.zeros(16000), kind="mfcc")[0].shape
        torch.Size([98, 13])
    """
    return KaldiFrontEnd(**options)(waveform, lengths, warp)


def log_mel(waveform: Tensor, lengths: Lengths = None, **options: Any) -> tuple[Tensor, Tensor]:
    """:class:`torchnorm.LogMel` in one call; ``options`` are its arguments.

    Example:
        >>> torchnorm.functional.log_mel(torch.zeros(16000), n_mels=40)[0].shape
        torch.Size([101, 40])
    """
    return LogMel(**options)(waveform, lengths)
