"""Training on the single best alignment of each utterance, from an even one."""

import math

import torch
from torch import Tensor

from .graph import SILENCE_STATES, Move
from .model import UNALIGNED, Example, WordHMM, too_short

_LEAVE_RANGE = (0.02, 0.9)


def _even_alignment(model: WordHMM, example: Example) -> Tensor:
    """The words' states share the loud frames evenly. If they got pauses too, some would learn to be silence."""
    silence = list(model.layout.silence)
    labels = torch.full(example.features.shape[:2], UNALIGNED)
    for row, length, words, loud in zip(labels, example.lengths.tolist(), example.words, example.loud, strict=True):
        spoken = loud[:length].nonzero()[:, 0]
        if not len(spoken):
            continue
        start = max(int(spoken[0]), SILENCE_STATES)
        stop = min(int(spoken[-1]) + 1, length - SILENCE_STATES)
        time = torch.arange(length)
        row[:length] = model.layout.mixture_of(model.layout.pause)
        states = [state for word in words for state in model.layout.word(model.vocabulary.index(word))]
        for chain, frames in ((states, spoken), (silence, time[:start]), (silence, time[stop:])):
            row[frames] = torch.tensor(chain)[torch.arange(len(frames)) * len(chain) // max(len(frames), 1)]
    return labels


def _reestimate_moves(model: WordHMM, labels: Tensor) -> None:
    """The pause has the moves of silence's second state, and it is taken or left out at no cost."""
    layout = model.layout
    visits = labels.unique_consecutive().bincount(minlength=layout.silence.stop)
    frames = labels.bincount(minlength=layout.silence.stop)
    leave = ((visits + 1) / (frames + 2)).clamp(*_LEAVE_RANGE).numpy()
    model.moves[: len(leave), Move.NEXT] = leave
    model.moves[: len(leave), Move.STAY] = 1 - leave
    model.moves[layout.pause] = model.moves[layout.mixture_of(layout.pause)]
    model.moves[layout.gate] = 1


def _reestimate(model: WordHMM, examples: list[Example], alignments: list[Tensor]) -> None:
    pairs = zip(examples, alignments, strict=True)
    frames = torch.cat([example.features[labels != UNALIGNED] for example, labels in pairs])
    in_order = torch.cat([labels[labels != UNALIGNED] for labels in alignments])
    first_silence = model.layout.silence.start
    if not (in_order < first_silence).any():
        raise too_short(model.settings)
    labels, order = in_order.sort(stable=True)
    frames = frames[order]
    spoken = labels < first_silence
    model.word_gmm.reestimate([(frames[spoken], None, labels[spoken])], sync=False)
    model.silence_gmm.reestimate([(frames[~spoken], None, labels[~spoken] - first_silence)], sync=False)
    _reestimate_moves(model, in_order)


def train(model: WordHMM, examples: list[Example]) -> None:
    """From single Gaussians, realign and reestimate, and add a Gaussian to each word state between rounds."""
    settings = model.settings
    alignments = [_even_alignment(model, example) for example in examples]
    _reestimate(model, examples, alignments)
    for grown in range(settings.gaussians + 1):
        for _ in range(settings.iterations):
            alignments = model.alignments(examples)
            _reestimate(model, examples, alignments)
        if grown < settings.gaussians:
            model.word_gmm.split()
            for _ in range(math.ceil(settings.silence_gaussians / settings.gaussians)):
                model.silence_gmm.split()
            _reestimate(model, examples, alignments)
