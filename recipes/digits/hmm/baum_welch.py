"""Training as Aurora-2's scripts do it: a flat start, then 16 passes of Baum-Welch in four stages."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnorm.adaptation import DiagonalGMM

from ..config import HMM
from .graph import END, SILENCE_STATES, Graph, Move
from .model import Example, WordHMM, too_short
from .search import Expectations, forward_backward

_SILENCE_JUMP = 0.2
_PAUSE_SKIP = 0.3
_NEGLIGIBLE = -25.0  # the logarithm of the least share of a Gaussian; numbers that underflow are slow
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
    words = settings.gaussians
    silence = settings.silence_gaussians
    return [
        _Stage(3, 1, 1),
        _Stage(3, 1, min(2, silence), adds_the_pause=True),
        _Stage(3, min(2, words), min(3, silence)),
        _Stage(7, words, silence),
    ]


class _Utterance(NamedTuple):
    terms: Tensor
    graph: Graph
    mixtures: tuple[Tensor, Tensor]
    """Those of the words in the graph, and those of silence. No others need to be scored."""


class _Tally:
    """What one pass gathers for a set of mixtures.

    With the *terms* ``(1, x, x^2)`` of a frame ``x``, the logarithm of a Gaussian's weight times its density is a
    linear function of the terms. The sums of the terms, weighted by the Gaussian's share of each frame, are its
    count and the moments from which its next mean and variance follow. An utterance is computed in float32, so ``x``
    is measured from the ``centre`` of all frames, which keeps its square small.
    """

    def __init__(self, gmm: DiagonalGMM, first_mixture: int, centre: Tensor) -> None:
        self.gmm = gmm
        self.centre = centre
        self.first_mixture = first_mixture
        means = gmm.means - centre
        precisions = gmm.variances.reciprocal()
        spread = (means.square() * precisions + (2 * math.pi * gmm.variances).log()).sum(2)
        constant = gmm.weights.log() - 0.5 * spread
        self.coefficients = torch.cat([constant[:, :, None], means * precisions, -0.5 * precisions], 2).float()
        self.sums = torch.zeros_like(self.coefficients, dtype=torch.float64)

    def score(self, mixtures: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihoods ``(mixtures, frames)``, and each Gaussian's share ``(mixtures, Gaussians, frames)``."""
        log_densities = self.coefficients[mixtures - self.first_mixture] @ terms.T
        peak = log_densities.amax(1, keepdim=True)
        densities = (log_densities - peak).clamp_min_(_NEGLIGIBLE).exp_()
        total = densities.sum(1, keepdim=True)
        return (total.log() + peak)[:, 0], densities / total

    def add(self, mixtures: Tensor, shares: Tensor, terms: Tensor) -> None:
        self.sums.index_add_(0, mixtures - self.first_mixture, (shares @ terms).double())

    def reestimated(self, floor: Tensor) -> DiagonalGMM:
        counts = self.sums[:, :, :1]
        means, squares = (self.sums[:, :, 1:] / counts).chunk(2, 2)
        variances = (squares - means.square()).maximum(floor)
        seen = counts >= _LEAST_FRAMES
        totals = counts.sum(1)
        weights = torch.where(totals > 0, (counts[:, :, 0] / totals).clamp_min(_LEAST_WEIGHT), self.gmm.weights)
        return DiagonalGMM.from_parameters(
            weights / weights.sum(1, keepdim=True),
            torch.where(seen, means + self.centre, self.gmm.means),
            torch.where(seen, variances, self.gmm.variances),
        )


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


def _prepared(model: WordHMM, x: Tensor, words: tuple[str, ...]) -> _Utterance:
    graph = model.graph_of(words)
    mixtures = torch.from_numpy(np.unique(graph.mixtures[END + 1 :]))
    is_silence = mixtures >= model.layout.silence.start
    terms = torch.cat([x.new_ones(len(x), 1), x, x.square()], 1).float()
    return _Utterance(terms, graph, (mixtures[~is_silence], mixtures[is_silence]))


def _gather(model: WordHMM, utterance: _Utterance, tallies: list[_Tally]) -> Expectations:
    """Add one utterance to the tallies."""
    terms, graph, _ = utterance
    scores = terms.new_empty(model.layout.silence.stop, len(terms))
    scored = []
    for tally, mixtures in zip(tallies, utterance.mixtures, strict=True):
        scores[mixtures], shares = tally.score(mixtures, terms)
        scored.append((tally, mixtures, shares))
    found = forward_backward(graph, graph.log_probabilities(model.moves), scores.T.numpy())
    occupancy = torch.from_numpy(found.occupancy).T
    for tally, mixtures, shares in scored:
        tally.add(mixtures, shares * occupancy[mixtures, None], terms)
    return found


def _reestimate(model: WordHMM, utterances: list[_Utterance], centre: Tensor, floor: Tensor) -> float:
    """One pass of Baum-Welch. It returns the log-likelihood of the training set before the pass."""
    of_words = _Tally(model.word_gmm, 0, centre)
    of_silence = _Tally(model.silence_gmm, model.layout.silence.start, centre)
    move_counts = np.zeros(model.layout.table_shape)
    log_likelihood = 0.0
    for utterance in utterances:
        found = _gather(model, utterance, [of_words, of_silence])
        if found.log_likelihood > -math.inf:
            move_counts += utterance.graph.move_counts(found.arc_counts, model.layout)
            log_likelihood += found.log_likelihood
    visited = move_counts.sum(1) > 0
    if not visited.any():
        raise too_short(model.settings)
    model.word_gmm = of_words.reestimated(floor)
    model.silence_gmm = of_silence.reestimated(floor)
    model.moves[visited] = move_counts[visited] / move_counts[visited].sum(1, keepdims=True)
    return log_likelihood


def train(model: WordHMM, examples: list[Example]) -> list[float]:
    """Returns the log-likelihood of the training set before each pass."""
    layout = model.layout
    rows = [row[:length] for each in examples for row, length in zip(each.features, each.lengths, strict=True)]
    frames = torch.cat(rows).double()
    if not len(frames):
        raise too_short(model.settings)
    centre = frames.mean(0)
    transcripts = [words for each in examples for words in each.words]
    utterances = [_prepared(model, row - centre, words) for row, words in zip(rows, transcripts, strict=True)]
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
        history += [_reestimate(model, utterances, centre, floor) for _ in range(stage.passes)]
    return history
