"""Running a configuration over a corpus, in batches of similar length."""

import math
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from tqdm import tqdm

from .._core.sequential import Sequential, call
from .._formats.files import read_text
from .._formats.kaldi.options import is_kaldi_config
from .._formats.lists import Entry
from ..compat import Julius
from ..frontend._engine import Engine
from ..frontend.frontend import FrontEnd
from ..frontend.kaldi import KaldiFrontEnd
from ..io._config import find_config, load_config
from ..temporal.stack import Stack
from ._inputs import Reader, Utterance
from ._ranks import Ranks

_POOLED_BATCHES = 16  # so many batches' worth is loaded, then sorted by length


def _load(config: str) -> nn.Module:
    path = find_config(config)
    if path.suffix.lower() in (".yaml", ".yml") or "class_path" in read_text(path):
        return load_config(path)
    return KaldiFrontEnd.from_conf(path) if is_kaldi_config(path) else FrontEnd.from_htk(path)


def _flattened(layer: nn.Module) -> list[nn.Module]:
    return [part for child in layer for part in _flattened(child)] if isinstance(layer, Sequential) else [layer]


def layers_of(config: str) -> list[nn.Module]:
    return _flattened(_load(config))


def _with_lengths(layers: Sequential, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    result = layers(x, lengths)
    return result if isinstance(result, tuple) else (result, lengths)


class Pipeline:
    """A configuration, as it applies to audio and to features that are already computed."""

    def __init__(self, config: str | None, device: torch.device | str = "cpu", julius: Julius | None = None) -> None:
        self.device, self.julius = device, julius
        parts = [] if config is None else layers_of(config)
        if not any(isinstance(part, Engine) for part in parts):
            parts.insert(0, load_config("mfcc") if julius is None else julius.front_end)
        at, self.front_end = next((k, part) for k, part in enumerate(parts) if isinstance(part, Engine))
        self.before, self.after = Sequential(*parts[:at]), Sequential(*parts[at + 1 :])
        self.modules = nn.ModuleList([*parts, *([julius] if julius else [])]).eval().to(device)
        self.sample_rate = julius.sample_rate if julius else round(self.front_end.sample_rate)

    def check(self, utterance: Utterance) -> None:
        if utterance.data.ndim == 1:
            design = self.front_end._design
            needed = max(design.framing.size - design.edges.left - design.edges.right, design.least_samples, 1)
            if len(utterance.data) < needed:
                raise ValueError(f"its {len(utterance.data)} samples are shorter than one frame of {needed}")
            return
        front = self.front_end
        if (
            self.julius
            or len(self.before)
            or any(slot is not None for slot in (front.spectral, front.mel, front.log_mel, front.static))
        ):
            raise ValueError("it holds features, but the configuration works on audio before its normalize slot")

    def __call__(self, data: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        if self.julius:
            x = self.julius(data[0])
            return x[None], torch.tensor([len(x)])
        if data.ndim == 2:
            x, lengths = self.front_end(*_with_lengths(self.before, data, lengths))
        else:
            x = call(self.front_end.normalize, data, lengths)
        return _with_lengths(self.after, x, lengths)

    def spectrum(self, data: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        if data.ndim != 2:
            raise ValueError("it holds features, but --noise needs audio")
        return self.front_end.spectrum(*_with_lengths(self.before, data, lengths))

    def label(self, utterance: Utterance, width: int) -> tuple[str, float]:
        """The HTK kind and the frame shift of an utterance's result."""
        front = self.front_end
        stride = math.prod(layer.stride for layer in self.after if isinstance(layer, Stack))
        if utterance.data.ndim == 2:
            return utterance.kind if width == utterance.data.shape[1] else "USER", utterance.shift_ms * stride
        kind = (self.julius or front).kind if isinstance(front, FrontEnd) and width == front.num_features else "USER"
        return kind, 1000 * front._design.framing.shift * stride / front.sample_rate

    def seconds(self, utterance: Utterance) -> float:
        return len(utterance.data) * (1 / self.sample_rate if utterance.data.ndim == 1 else utterance.shift_ms / 1000)


def _batches(utterances: Iterable[Utterance], pipeline: Pipeline, budget: float) -> Iterator[list[Utterance]]:
    def drain() -> Iterator[list[Utterance]]:
        for group in pool.values():
            batch: list[Utterance] = []
            for utterance in sorted(group, key=lambda u: len(u.data)):
                if batch and (len(batch) + 1) * pipeline.seconds(utterance) > budget:
                    yield batch
                    batch = []
                batch.append(utterance)
            yield batch
        pool.clear()

    pool: dict[torch.Size, list[Utterance]] = defaultdict(list)
    pooled = 0.0
    for utterance in utterances:
        pool[utterance.data.shape[1:]].append(utterance)
        if (pooled := pooled + pipeline.seconds(utterance)) >= budget * _POOLED_BATCHES:
            yield from drain()
            pooled = 0.0
    yield from drain()


def process(
    entries: Sequence[Entry],
    pipeline: Pipeline,
    reader: Reader,
    ranks: Ranks,
    arguments: Namespace,
    consume: Callable[[Utterance, Tensor], None],
    compute: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]] | None = None,
) -> None:
    """Give ``consume`` each utterance and its result. One that is refused at any point is reported and skipped."""
    if not arguments.batch_seconds > 0:
        raise ValueError(f"--batch-seconds must be positive, got {arguments.batch_seconds}")

    def loaded() -> Iterator[Utterance]:
        for entry in entries:
            try:
                pipeline.check(utterance := reader.load(entry, pipeline.sample_rate))
                yield utterance
            except (ValueError, OSError) as error:
                reader.fail(entry, error)
                bar.update()

    def finish(batch: list[Utterance]) -> None:
        data = pad_sequence([utterance.data for utterance in batch], batch_first=True).to(pipeline.device)
        try:
            x, counts = (compute or pipeline)(data, torch.tensor([len(utterance.data) for utterance in batch]))
        except ValueError as error:  # such as a width that the configuration does not take
            for utterance in batch:
                reader.fail(utterance.entry, error)
            return
        for utterance, row, count in zip(batch, x.cpu(), counts.tolist(), strict=True):
            try:
                consume(utterance, row[:count])
            except ValueError as error:
                reader.fail(utterance.entry, error)

    with torch.no_grad(), tqdm(total=len(entries), unit="utterance", disable=ranks.rank > 0 or not entries) as bar:
        for batch in _batches(loaded(), pipeline, 0 if pipeline.julius else arguments.batch_seconds):
            finish(batch)
            bar.update(len(batch))
