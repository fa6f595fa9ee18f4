"""How the speech toolkits average checkpoints. Each treats integers and booleans in its own way."""

import copy

import torch
from torch.optim import swa_utils


def espnet(states):
    """Integers are summed; all else is divided."""
    sums = {key: sum((state[key] for state in states[1:]), value) for key, value in states[0].items()}
    return {key: total if total.dtype == torch.int64 else total / len(states) for key, total in sums.items()}


def _summed_in_place(states):
    sums = copy.deepcopy(states[0])
    for state in states[1:]:
        for key, total in sums.items():
            total += state[key]
    return sums


def wenet(states):
    """Everything is divided, which makes it a float."""
    return {key: total / len(states) for key, total in _summed_in_place(states).items()}


def icefall(states):
    """What is not a float is divided with a floor."""
    sums = _summed_in_place(states)
    return {
        key: total / len(states) if total.is_floating_point() else total // len(states) for key, total in sums.items()
    }


def icefall_interval(states):
    """Its usual way: the difference of two running averages, here of the first state and of all."""
    count = len(states)
    overall = icefall(states)
    return {
        key: (overall[key] * count - first) / (count - 1) if first.is_floating_point() else first
        for key, first in states[0].items()
    }


OF_STATE_DICTS = {"espnet": espnet, "wenet": wenet, "icefall": icefall, "icefall_interval": icefall_interval}


def _by_pytorch(**options):
    def average(blank, layers):
        """The average starts as a copy from before the fit, as Lightning's does."""
        network = torch.nn.Linear(1, 1)
        averaged = swa_utils.AveragedModel(torch.nn.ModuleList([blank, network]), **options)
        for layer in layers:
            averaged.update_parameters(torch.nn.ModuleList([layer, network]))
        return averaged.module[0]

    return average


def _by_loading(function):
    def average(blank, layers):
        blank.load_state_dict(function([layer.state_dict() for layer in layers]))
        return blank

    return average


OF_LAYERS = {name: _by_loading(function) for name, function in OF_STATE_DICTS.items()} | {
    "swa": _by_pytorch(use_buffers=True),
    "swa_of_parameters": _by_pytorch(),
    "ema": _by_pytorch(use_buffers=True, avg_fn=swa_utils.get_ema_avg_fn(0.7)),
    "ema_foreach": _by_pytorch(use_buffers=True, multi_avg_fn=swa_utils.get_ema_multi_avg_fn(0.7)),
}
