"""What is known of modules that are not our layers, and so declare nothing.

They are known by their classes alone, whose names spare us importing other packages.
"""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import nn

from .declaration import Declaration, Domain, resampling
from .layer import Layer


def _of(package: str, names: str) -> set[str]:
    return {f"{package}.{name}" for name in names.split()}


_WRAPPERS = _of("torch", "OptimizedModule DataParallel DistributedDataParallel FullyShardedDataParallel AveragedModel")
_WRAPPERS |= _of("torch", "CheckpointWrapper OffloadWrapper")
_FRAME_WISE = _of("torch", "Identity Linear LayerNorm RMSNorm Dropout ReLU LeakyReLU ELU GELU SiLU Sigmoid Tanh")
_GIVE_TIME_LAST = _of("torchaudio", "Spectrogram MelSpectrogram MFCC LFCC")
_MASKS = _of("torchaudio", "FrequencyMasking TimeMasking SpecAugment")
_KEEP_THE_LAYOUT = _MASKS | _of("torchaudio", "AmplitudeToDB MelScale ComputeDeltas")
_ALWAYS_ACROSS_TIME = _MASKS | _of("torchaudio", "SlidingWindowCmn Fade") | _of("torch", "GroupNorm MultiheadAttention")
_ACROSS_TIME: dict[str, Callable[[Any], bool]] = {
    "torchnorm.Layer": lambda layer: not is_chain(layer) and layer.lookahead != 0,
    "torch._NormBase": lambda norm: norm.training or not norm.track_running_stats,  # batch and instance normalization
    "torch.RNNBase": lambda rnn: rnn.bidirectional,
    "torchaudio.AmplitudeToDB": lambda decibels: decibels.top_db is not None,
    **dict.fromkeys(_ALWAYS_ACROSS_TIME, lambda module: True),
}
_TRIAL_FRAMES = 100


def _name_of(kind: type) -> str:
    return f"{kind.__module__.partition('.')[0]}.{kind.__name__}"


def classes_of(module: nn.Module) -> list[str]:
    """Its class and the bases, each as ``package.Name``."""
    return [_name_of(kind) for kind in type(module).__mro__]


def unwrapped(module: nn.Module) -> nn.Module:
    """The module inside ``torch.compile``, DDP, FSDP, activation checkpointing or weight averaging."""
    is_wrapper = not isinstance(module, Layer) and _name_of(type(module)) in _WRAPPERS
    return unwrapped(next(module.children())) if is_wrapper else module


def is_chain(module: nn.Module) -> bool:
    """Whether it is our ``Sequential`` or PyTorch's. A subclass of PyTorch's may do anything in its own ``forward``."""
    return isinstance(module, nn.Sequential) and (
        isinstance(module, Layer) or type(module).forward is nn.Sequential.forward
    )


def takes_lengths(module: Any) -> bool:
    if isinstance(module, torch.jit.ScriptModule):
        return any(argument.name == "lengths" for argument in module.forward.schema.arguments)  # type: ignore[attr-defined]
    return isinstance(module, Layer) or "lengths" in inspect.signature(module.forward).parameters


def takes_fractions(module: nn.Module) -> bool:
    """SpeechBrain's ``lengths`` are shares of the padded length."""
    return type(module).__module__.startswith("speechbrain.")


def is_frame_wise(module: nn.Module) -> bool:
    return _name_of(type(module)) in _FRAME_WISE


def may_read_padding(module: nn.Module) -> bool:
    return any(name in _ACROSS_TIME for name in classes_of(module))


def reads_padding(module: nn.Module) -> bool:
    """Whether, as it is set now, the module lets a row's padding into its result unless it is given the lengths."""
    return any(_ACROSS_TIME[name](module) for name in classes_of(module) if name in _ACROSS_TIME)


def _measured_width(module: nn.Module, width: int | None) -> int | None:
    """Found by a trial on a copy. A module that fails it is taken to keep the width."""
    if width is None:
        return None
    weight = next(module.parameters(), torch.empty(0))
    x = torch.ones(1, _TRIAL_FRAMES, width, dtype=weight.dtype, device=weight.device)
    try:
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            trial = copy.deepcopy(module).eval()
            lengths = torch.tensor([_TRIAL_FRAMES], device=x.device)
            y = trial(x, lengths=lengths) if takes_lengths(module) else trial(x)
    except Exception:  # whatever a user's code raises
        return width
    return (y[0] if isinstance(y, tuple) else y).shape[-1]


def declaration_for(module: Any) -> Declaration:
    classes = set(classes_of(module))
    if "torchaudio.Resample" in classes:
        return resampling(module.orig_freq, module.new_freq)
    if classes & _GIVE_TIME_LAST:
        return Declaration(Domain.SAMPLES, Domain.TRANSPOSED)
    return Declaration(
        takes=Domain.UNKNOWN,
        gives=None if classes & _KEEP_THE_LAYOUT else Domain.UNKNOWN,
        may_resample=takes_lengths(module),
        width=partial(_measured_width, module),
        delay=getattr(module, "lookahead", None),
    )
