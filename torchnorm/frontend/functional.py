"""The front ends as functions."""

from typing import Any

from torch import Tensor

from .._core.batch import Lengths
from ._engine import Warp
from .frontend import FrontEnd
from .kaldi import KaldiFrontEnd
from .log_mel import LogMel


def front_end(waveform: Tensor, lengths: Lengths = None, warp: Warp = None, **options: Any) -> tuple[Tensor, Tensor]:
    """Compute HTK's features in one call.

    The filter bank is built at every call, so the layer is faster if it is used many times.

    Args:
        waveform: The waveforms, ``(batch, samples)`` or ``(samples,)``, as floats in [-1, 1] or as int16.
        lengths: The number of valid samples in each row. None means that there is no padding.
        warp: A VTLN factor, or one for each row.
        **options: The arguments of :class:`torchnorm.FrontEnd`.

    Returns:
        The features, ``([batch,] time, features)``, and each row's number of frames.

    Example:
        >>> torchnorm.functional.front_end(torch.zeros(16000), kind="FBANK", num_channels=40)[0].shape
        torch.Size([98, 40])
    """
    return FrontEnd(**options)(waveform, lengths, warp)


def kaldi_front_end(
    waveform: Tensor, lengths: Lengths = None, warp: Warp = None, **options: Any
) -> tuple[Tensor, Tensor]:
    """Compute Kaldi's features in one call.

    The filter bank is built at every call, so the layer is faster if it is used many times.

    Args:
        waveform: The waveforms, ``(batch, samples)`` or ``(samples,)``, as floats in [-1, 1] or as int16.
        lengths: The number of valid samples in each row. None means that there is no padding.
        warp: A VTLN factor, or one for each row.
        **options: The arguments of :class:`torchnorm.KaldiFrontEnd`.

    Returns:
        The features, ``([batch,] time, features)``, and each row's number of frames.

    Example:
        >>> torchnorm.functional.kaldi_front_end(torch.zeros(16000), kind="mfcc")[0].shape
        torch.Size([98, 13])
    """
    return KaldiFrontEnd(**options)(waveform, lengths, warp)


def log_mel(waveform: Tensor, lengths: Lengths = None, **options: Any) -> tuple[Tensor, Tensor]:
    """Compute log-mel features in one call.

    The filter bank is built at every call, so the layer is faster if it is used many times.

    Args:
        waveform: The waveforms, ``(batch, samples)`` or ``(samples,)``, as floats in [-1, 1] or as int16.
        lengths: The number of valid samples in each row. None means that there is no padding.
        **options: The arguments of :class:`torchnorm.LogMel`.

    Returns:
        The features, ``([batch,] time, features)``, and each row's number of frames.

    Example:
        >>> torchnorm.functional.log_mel(torch.zeros(16000), n_mels=40)[0].shape
        torch.Size([101, 40])
    """
    return LogMel(**options)(waveform, lengths)
