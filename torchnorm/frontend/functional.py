"""The front end as a function."""

from typing import Any

from torch import Tensor

from .._core.batch import Lengths
from .frontend import FrontEnd, Warp


def front_end(waveform: Tensor, lengths: Lengths = None, warp: Warp = None, **options: Any) -> tuple[Tensor, Tensor]:
    """:class:`torchnorm.FrontEnd` in one call; ``options`` are its arguments. The filter bank is built every time.

    Example:
        >>> torchnorm.functional.front_end(torch.zeros(16000), kind="FBANK", num_channels=40)[0].shape
        torch.Size([98, 40])
    """
    return FrontEnd(**options)(waveform, lengths, warp)
