"""What can be known of modules that are not our layers, and so declare nothing.

A user's module joins a chain by the layers' own interface: a ``lengths`` argument, and ``lookahead`` with
``stream``, or with ``initial_state`` and ``step``.
Other packages' modules are known by their classes, whose names spare us importing those packages.
"""

import copy
import inspect
from functools import partial
from typing import Any

import torch
from torch import nn

from .declaration import Declaration, Domain, resampling
from .layer import Layer

_ANY_ARGUMENTS = [inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD]
_GIVE_TIME_LAST = {f"torchaudio.{name}" for name in ("Spectrogram", "MelSpectrogram", "MFCC", "LFCC")}
_LOOK_ACROSS_TIME = {
    *(f"torch.{name}" for name in ("InstanceNorm1d", "InstanceNorm2d", "GroupNorm", "MultiheadAttention")),
    *(f"torchaudio.{name}" for name in ("SlidingWindowCmn", "Fade", "FrequencyMasking", "TimeMasking", "SpecAugment")),
}
_TRIAL_FRAMES = 100


def classes_of(module: nn.Module) -> set[str]:
    """Its class and the bases, each as ``package.Name``."""
    return {f"{kind.__module__.partition('.')[0]}.{kind.__name__}" for kind in type(module).__mro__}


def is_compiled(module: nn.Module) -> bool:
    return "torch.OptimizedModule" in classes_of(module)


def unwrapped(module: nn.Module) -> nn.Module:
    """The module inside ``torch.compile``, DDP, FSDP, activation checkpointing or weight averaging.

    Each of these has one child, and passes on whatever it is called with.
    """
    if isinstance(module, (Layer, torch.jit.ScriptModule)) or len(children := list(module.children())) != 1:
        return module
    _, *parameters = inspect.signature(type(module).forward).parameters.values()
    passes_all_on = [parameter.kind for parameter in parameters] == _ANY_ARGUMENTS
    return unwrapped(children[0]) if passes_all_on or is_compiled(module) else module


def is_chain(module: nn.Module) -> bool:
    """Whether it is our ``Sequential``, or PyTorch's around a module that needs the lengths passed on."""
    if not isinstance(module, nn.Sequential):
        return False
    is_plain = type(module).forward is nn.Sequential.forward
    return isinstance(module, Layer) or (is_plain and any(takes_lengths(child) for child in module.children()))


def takes_lengths(module: Any) -> bool:
    module = unwrapped(module)
    if isinstance(module, Layer) or is_chain(module):
        return True
    if isinstance(module, torch.jit.ScriptModule):
        return any(argument.name == "lengths" for argument in module.forward.schema.arguments)  # type: ignore[attr-defined]
    return "lengths" in inspect.signature(module.forward).parameters


def reads_padding(module: Any) -> bool:
    """Whether the module is known to let a row's padding into its result, unless it is given the lengths."""
    if isinstance(module, Layer):
        return not is_chain(module) and module.lookahead != 0
    if isinstance(module, (nn.BatchNorm1d, nn.BatchNorm2d, nn.SyncBatchNorm)):
        return module.training
    if isinstance(module, nn.RNNBase):
        return module.bidirectional
    if "torchaudio.AmplitudeToDB" in classes_of(module):
        return module.top_db is not None
    return bool(classes_of(module) & _LOOK_ACROSS_TIME)


def takes_fractions(module: nn.Module) -> bool:
    """SpeechBrain's ``lengths`` are shares of the padded length."""
    return type(module).__module__.startswith("speechbrain.")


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
    classes = classes_of(module)
    if "torchaudio.Resample" in classes:
        return resampling(module.orig_freq, module.new_freq)
    if classes & _GIVE_TIME_LAST:
        return Declaration(Domain.SAMPLES, Domain.TRANSPOSED)
    delay = getattr(module, "lookahead", None)
    return Declaration(Domain.UNKNOWN, Domain.UNKNOWN, width=partial(_measured_width, module), delay=delay)


def method(module: nn.Module, name: str) -> Any:
    """One of the methods for streaming."""
    if not hasattr(module, name):
        raise RuntimeError(f"{type(module).__name__} has no {name} method: apply it to the streamed output instead")
    return getattr(module, name)
