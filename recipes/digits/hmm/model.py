"""Aurora's whole-word GMM-HMM, in batched PyTorch, trained by Viterbi alignment."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchnorm.adaptation import DiagonalGMM

from .config import HMM

_IMPOSSIBLE = -1e30
_SILENCE_STATES = 3
_ROWS_AT_ONCE = 4  # their Gaussians' scores fit the cache

Adapt = Callable[[DiagonalGMM, Tensor, Tensor], tuple[Tensor, Tensor]]
"""``adapt(gmm, features, lengths)`` gives means and variances for each row."""


class Example(NamedTuple):
    """A batch for training. ``loud`` marks the frames that are probably speech."""

    features: Tensor
    lengths: Tensor
    words: list[tuple[str, ...]]
    loud: Tensor


def _trace_back(
    best: np.ndarray,
    word_source: np.ndarray,
    any_source: np.ndarray,
    lengths: np.ndarray,
    span: int,
    pause_gate: int,
    last: int,
) -> list[list[int]]:
    """The words on each row's best path. In NumPy, whose steps on small arrays cost a fraction of PyTorch's."""
    rows, node, entered = np.arange(len(lengths)), np.full(len(lengths), last), np.full(best.shape[:2], -1)
    for t in range(len(best) - 2, -1, -1):
        node = node - ((t + 1 < lengths) & (best[t, rows, node - 1] > best[t, rows, node]))
        at_word = (node < pause_gate) & (node % span == 0)
        entered[t] = np.where(at_word, node // span, -1)
        node = np.where(
            at_word, any_source[t], np.where((node == pause_gate) | (node == pause_gate + 2), word_source[t], node)
        )
    possible = best[np.maximum(lengths - 1, 0), rows, last] > _IMPOSSIBLE / 2
    return [row[row >= 0].tolist() if found else [] for row, found in zip(entered.T, possible, strict=True)]


class WordHMM:
    """Left-to-right words between two silences; a skippable short pause shares silence's middle state.

    Output distributions are numbered word by word, then silence.
    """

    def __init__(self, vocabulary: list[str], num_features: int, settings: HMM) -> None:
        self.vocabulary, self.settings, self.states = vocabulary, settings, settings.states
        self.first_silence = len(vocabulary) * self.states
        self.silence, self.pause = (
            list(range(self.first_silence, self.first_silence + _SILENCE_STATES)),
            self.first_silence + 1,
        )
        self.word_gmm = DiagonalGMM(settings.gaussians, num_features, self.first_silence, settings.variance_floor)
        self.silence_gmm = DiagonalGMM(
            settings.silence_gaussians, num_features, _SILENCE_STATES, settings.variance_floor
        )
        self.leave = torch.full((self.first_silence + _SILENCE_STATES,), 0.4)

    def scores(self, features: Tensor, lengths: Tensor, adapt: Adapt | None = None) -> Tensor:
        """``(time, rows, distributions)``: log-likelihoods plus the log-probability of staying.

        Charging every frame as a stay leaves one correction for each state visited, which is the same for all paths
        through a word. The searches below then need no transition terms inside words.
        """
        result = features.new_zeros(features.shape[1], len(features), len(self.leave))
        for first in range(0, len(features), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            x = features[rows, : max(int(lengths[rows].max()), 1)]
            parts = [
                gmm(x, None, *(adapt(gmm, x, lengths[rows]) if adapt else ()))
                for gmm in (self.word_gmm, self.silence_gmm)
            ]
            result[: x.shape[1], rows] = torch.cat(parts, 2).add_((-self.leave).log1p()).transpose(0, 1)
        return result

    def _word(self, word: str) -> list[int]:
        start = self.vocabulary.index(word) * self.states
        return list(range(start, start + self.states))

    def align(self, scores: Tensor, lengths: Tensor, words: Sequence[tuple[str, ...]]) -> Tensor:
        """Each frame's distribution on the best path through its transcript; -1 in padding and in rows too short."""
        chains = [
            self.silence + [s for w in row for s in (self.pause, *self._word(w))][1:] + self.silence for row in words
        ]
        last = torch.tensor([len(chain) - 1 for chain in chains])[:, None]
        chain = pad_sequence([torch.tensor(chain) for chain in chains], batch_first=True)
        after_pause = pad(chain == self.pause, (1, -1)) & (chain < self.first_silence)
        skip = torch.where(after_pause, -self.leave[self.pause].logit(), _IMPOSSIBLE)
        best = pad(scores.gather(2, chain.expand(len(scores), -1, -1)), (2, 0), value=_IMPOSSIBLE)
        best[0, :, 3:] = _IMPOSSIBLE
        own, previous, second = best[..., 2:].unbind(), best[..., 1:-1].unbind(), best[..., :-2].unbind()
        for t in range(len(best) - 1):
            own[t + 1].add_(own[t].maximum(previous[t]).maximum(second[t] + skip))
        path, sources = [last], torch.tensor([2, 1, 0])
        for t in range(len(best) - 1, 0, -1):
            options = best[t - 1].gather(1, path[-1] + sources) + pad(skip.gather(1, path[-1]), (2, 0))
            path.append(
                torch.where(t < lengths[:, None], (path[-1] - options.argmax(1, keepdim=True)).clamp_min(0), last)
            )
        places = torch.cat(path[::-1], 1)
        return torch.where(
            (torch.arange(places.shape[1]) < lengths[:, None]) & (places[:, :1] == 0), chain.gather(1, places), -1
        )

    def decode(self, scores: Tensor, lengths: Tensor, penalty: float) -> list[list[str]]:
        """The best path through a loop of words, each of which costs ``penalty``."""
        # Each unit is a chain of nodes behind a gate, which holds the score of entering the unit at the next frame.
        units = [*map(self._word, self.vocabulary), [self.pause], self.silence, self.silence]
        nodes, span = torch.tensor([node for unit in units for node in (0, *unit)]), self.states + 1
        pause_gate = len(self.vocabulary) * span
        closing_gate, opening_gate, last = pause_gate + 2, pause_gate + 6, pause_gate + 5
        visit = self.leave.logit()
        word_bonus = visit[: self.first_silence].view(-1, self.states).sum(1) - penalty
        best = scores.gather(2, nodes.expand(*scores.shape[:2], -1))
        best[0] += torch.where(torch.arange(len(nodes)) == opening_gate + 1, 0, _IMPOSSIBLE)
        best[..., opening_gate] = _IMPOSSIBLE
        word_ends, pause_end, opening_end = (
            best[..., span - 1 : pause_gate : span],
            best[..., pause_gate + 1],
            best[..., -1],
        )
        views = (
            best[..., :pause_gate:span],
            best[..., pause_gate : closing_gate + 1 : 2],
            word_ends,
            pause_end,
            opening_end,
        )
        arriving = best.new_zeros(best.shape[1], len(nodes) - 1)
        for own, previous, word_gates, other_gates, ends, paused, opened in zip(
            best[..., 1:], best[..., :-1], *views, strict=True
        ):
            own += arriving
            ended = (ends + word_bonus).amax(1)
            other_gates.copy_(ended[:, None])
            word_gates.copy_(ended.maximum(paused + visit[self.pause]).maximum(opened)[:, None])
            own[:, opening_gate - 1] = _IMPOSSIBLE
            torch.maximum(own, previous, out=arriving)

        ended, word = (word_ends + word_bonus).max(2)
        word_source = word * span + span - 1
        sources = torch.stack(
            [word_source, *(torch.full_like(word, node) for node in (pause_gate + 1, len(nodes) - 1))], 2
        )
        any_source = sources.gather(
            2, torch.stack([ended, pause_end + visit[self.pause], opening_end], 2).argmax(2, keepdim=True)
        )
        found = _trace_back(
            best.numpy(), word_source.numpy(), any_source[..., 0].numpy(), lengths.numpy(), span, pause_gate, last
        )
        return [[self.vocabulary[unit] for unit in row] for row in found]

    def _even_alignment(self, example: Example) -> Tensor:
        """The words' states share the loud frames evenly. If they got pauses too, some would learn to be silence."""
        labels = torch.full(example.features.shape[:2], -1)
        for row, length, words, loud in zip(labels, example.lengths.tolist(), example.words, example.loud, strict=True):
            if not len(spoken := loud[:length].nonzero()[:, 0]):
                continue
            start, stop = max(int(spoken[0]), _SILENCE_STATES), min(int(spoken[-1]) + 1, length - _SILENCE_STATES)
            row[:length], time = self.pause, torch.arange(length)
            states = [state for word in words for state in self._word(word)]
            for chain, frames in ((states, spoken), (self.silence, time[:start]), (self.silence, time[stop:])):
                row[frames] = torch.tensor(chain)[torch.arange(len(frames)) * len(chain) // max(len(frames), 1)]
        return labels

    def _reestimate(self, examples: list[Example], alignments: list[Tensor]) -> None:
        frames = torch.cat(
            [example.features[labels >= 0] for example, labels in zip(examples, alignments, strict=True)]
        )
        in_order = torch.cat([labels[labels >= 0] for labels in alignments])
        if not (in_order < self.first_silence).any():
            raise ValueError(f"no training utterance has hmm.states={self.states} frames for each word")
        labels, order = in_order.sort(stable=True)
        frames, spoken = frames[order], labels < self.first_silence
        self.word_gmm.reestimate([(frames[spoken], None, labels[spoken])], sync=False)
        self.silence_gmm.reestimate([(frames[~spoken], None, labels[~spoken] - self.first_silence)], sync=False)
        visits, stays = (part.bincount(minlength=len(self.leave)) for part in (in_order.unique_consecutive(), in_order))
        self.leave = ((visits + 1) / (stays + 2)).clamp(0.02, 0.9)

    def alignments(self, examples: list[Example]) -> list[Tensor]:
        return [
            self.align(self.scores(example.features, example.lengths), example.lengths, example.words)
            for example in examples
        ]

    def fit(self, examples: list[Example]) -> "WordHMM":
        """From an even alignment and single Gaussians, realign and reestimate, adding a Gaussian between rounds."""
        settings, alignments = self.settings, [self._even_alignment(example) for example in examples]
        self._reestimate(examples, alignments)
        for grown in range(settings.gaussians + 1):
            for _ in range(settings.iterations):
                alignments = self.alignments(examples)
                self._reestimate(examples, alignments)
            if grown < settings.gaussians:
                self.word_gmm.split()
                for _ in range(-(-settings.silence_gaussians // settings.gaussians)):
                    self.silence_gmm.split()
                self._reestimate(examples, alignments)
        return self
