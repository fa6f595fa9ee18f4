"""Training as Aurora-2's scripts do it: a flat start, then 16 passes of Baum-Welch in four stages."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnorm.adaptation import DiagonalGMM

from ..config import HMM
from .graph import SILENCE_STATES, Move
from .model import Example, WordHMM, too_short, utterances_of
from .search import forward_backward

_SILENCE_JUMP = 0.2
_PAUSE_SKIP = 0.3
_LEAST_OCCUPANCY = 1e-4  # a frame that a mixture made with less probability is left out of its sums
_LEAST_FRAMES = 1.0  # a Gaussian that saw fewer keeps its mean and variance
_LEAST_WEIGHT = 1e-5
_LEAST_VARIANCE = 1e-10


class _Stage(NamedTuple):
    passes: int
    gaussians: int
    silence_gaussians: int
    adds_the_pause: bool = False


def _schedule(settings: HMM) -> list[_Stage]:
    """The last stage has the sizes of the settings, which are 3 and 6 in Aurora-2, and no stage has more."""
    words, silence = settings.gaussians, settings.silence_gaussians
    return [
        _Stage(3, 1, 1),
        _Stage(3, 1, min(2, silence), adds_the_pause=True),
        _Stage(3, min(2, words), min(3, silence)),
        _Stage(7, words, silence),
    ]


class _Shares(NamedTuple):
    """A list of which mixture made which frame, and with what probability."""

    frames: Tensor
    mixtures: Tensor
    probabilities: Tensor


def _flat(count: int, frames: Tensor) -> DiagonalGMM:
    variance, mean = torch.var_mean(frames, 0, correction=0)
    shape = (count, 1, -1)
    return DiagonalGMM.from_parameters(
        torch.ones(count, 1), mean.expand(shape), variance.clamp_min(_LEAST_VARIANCE).expand(shape)
    )


def _grown(gmm: DiagonalGMM, size: int) -> DiagonalGMM:
    """``split`` puts a Gaussian of weight 0 to use, so such are added first."""
    added = size - gmm.num_components
    grown = DiagonalGMM.from_parameters(
        pad(gmm.weights, (0, added)), pad(gmm.means, (0, 0, 0, added)), pad(gmm.variances, (0, 0, 0, added), value=1)
    )
    for _ in range(added):
        grown.split()
    return grown


def _add_the_pause(model: WordHMM) -> None:
    """This is also where silence gets its jumps."""
    layout = model.layout
    model.moves[layout.pause] = model.moves[layout.mixture_of(layout.pause)]
    model.moves[layout.gate, Move.NEXT] = 1 - _PAUSE_SKIP
    model.moves[layout.gate, Move.JUMP] = _PAUSE_SKIP
    for state in (layout.silence[0], layout.silence[-1]):
        model.moves[state] *= 1 - _SILENCE_JUMP
        model.moves[state, Move.JUMP] = _SILENCE_JUMP


def _expect(model: WordHMM, examples: list[Example]) -> tuple[_Shares, np.ndarray, float]:
    """The shares, how often each move is made, and the log-likelihood. Frames are numbered through all utterances."""
    parts = []
    move_counts = np.zeros(model.layout.table_shape)
    log_likelihood = 0.0
    first_frame = 0
    for example in examples:
        scores = model.scores(example.features, example.lengths)
        for utterance, words in zip(utterances_of(scores, example.lengths), example.words, strict=True):
            graph = model.graph_of(words)
            found = forward_backward(graph, graph.log_probabilities(model.moves), utterance)
            if found.log_likelihood > -math.inf:
                frames, mixtures = np.nonzero(found.occupancy > _LEAST_OCCUPANCY)
                parts.append((first_frame + frames, mixtures, found.occupancy[frames, mixtures]))
                move_counts += graph.move_counts(found.arc_counts, model.layout)
                log_likelihood += found.log_likelihood
            first_frame += len(utterance)
    if not parts:
        raise too_short(model.settings)
    shares = _Shares(*(torch.from_numpy(np.concatenate(column)) for column in zip(*parts, strict=True)))
    return shares, move_counts, log_likelihood


def _maximize(gmm: DiagonalGMM, first_mixture: int, frames: Tensor, shares: _Shares, floor: Tensor) -> DiagonalGMM:
    """Divide each mixture's share of a frame among its Gaussians, and give each the moments of what it gets."""
    weights, means, variances = gmm.weights.clone(), gmm.means.clone(), gmm.variances.clone()
    for mixture, (weight, mean, variance) in enumerate(zip(weights, means, variances, strict=True), first_mixture):
        places = (shares.mixtures == mixture).nonzero()[:, 0]
        if not len(places):
            continue
        x = frames[shares.frames[places]]
        distances = torch.stack([(x - m).square() @ v.reciprocal() for m, v in zip(mean, variance, strict=True)])
        log_densities = weight.log()[:, None] - 0.5 * (distances + variance.log().sum(1, keepdim=True))
        own = log_densities.softmax(0) * shares.probabilities[places]
        counts = own.sum(1)
        seen = counts >= _LEAST_FRAMES
        own = own[seen] / counts[seen, None]
        mean[seen] = own @ x
        variance[seen] = (own @ x.square() - mean[seen].square()).maximum(floor)
        weight[:] = (counts / counts.sum()).clamp_min(_LEAST_WEIGHT)
    return DiagonalGMM.from_parameters(weights / weights.sum(1, keepdim=True), means, variances)


def train(model: WordHMM, examples: list[Example]) -> list[float]:
    """Returns the log-likelihood of the training set before each pass."""
    layout = model.layout
    rows = [row[:length] for each in examples for row, length in zip(each.features, each.lengths, strict=True)]
    frames = torch.cat(rows).double()
    if not len(frames):
        raise too_short(model.settings)
    floor = (model.settings.variance_floor * frames.var(0, correction=0)).clamp_min(_LEAST_VARIANCE)
    model.word_gmm = _flat(layout.silence.start, frames)
    model.silence_gmm = _flat(SILENCE_STATES, frames)
    model.moves[layout.gate] = 0
    model.moves[layout.gate, Move.JUMP] = 1  # there is no pause yet
    history = []
    for stage in _schedule(model.settings):
        if stage.adds_the_pause:
            _add_the_pause(model)
        model.word_gmm = _grown(model.word_gmm, stage.gaussians)
        model.silence_gmm = _grown(model.silence_gmm, stage.silence_gaussians)
        for _ in range(stage.passes):
            shares, move_counts, log_likelihood = _expect(model, examples)
            history.append(log_likelihood)
            model.word_gmm = _maximize(model.word_gmm, 0, frames, shares, floor)
            model.silence_gmm = _maximize(model.silence_gmm, layout.silence.start, frames, shares, floor)
            visited = move_counts.sum(1) > 0
            model.moves[visited] = move_counts[visited] / move_counts[visited].sum(1, keepdims=True)
    return history
