"""``torchnorm augment``."""

import hashlib
import json
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._core.batch import FULL_SCALE
from .._core.chain import declaration_of
from .._core.random import Augmentation
from .._core.sequential import Sequential
from .._formats.audio.sound_files import audio_bytes
from .._formats.entries import Entry
from .._formats.files import write_bytes
from ._inputs import Reader, Utterance, find_entries, share_of
from ._journal import fingerprint, only_run_in
from ._output import Output
from ._report import progress
from ._waveforms import waveform_chain

_LOUDEST = (FULL_SCALE - 1) / FULL_SCALE
_RECORD = "draws.jsonl"


def _augmented(waveform: Tensor, layers: Sequence[nn.Module], identity: str) -> tuple[Tensor, list[dict[str, Any]]]:
    """The draws depend only on ``identity``, so neither the other inputs nor an interruption can change them."""
    record = []
    for place, layer in enumerate(layers):
        seed = int.from_bytes(hashlib.sha256(f"{identity} {place}".encode()).digest()[:8])
        torch.manual_seed(seed)  # for a user's own layers
        if isinstance(layer, Augmentation):
            layer.generator = torch.Generator().manual_seed(seed)
        before = waveform
        result = Sequential(layer)(waveform)
        waveform = result[0][: result[1]] if isinstance(result, tuple) else result
        if isinstance(layer, Augmentation):
            drawn = layer._describe(layer._draws.latest[0], before)
            record.append({"layer": type(layer).__name__, "applied": drawn is not None, **(drawn or {})})
    return waveform, record


def _copies(entry: Entry, count: int) -> list[Entry]:
    return [entry] if count == 1 else [entry._replace(key=f"{entry.key}-{k}", turn=k) for k in range(1, count + 1)]


def _write_record(output: Output) -> None:
    lines = [json.dumps({"output": f"{name}.{output.format}", **details}) for name, details in output.details().items()]
    write_bytes(output.folder / _RECORD, "".join(line + "\n" for line in lines).encode(), output.private)


def _write_one(entry: Entry, utterance: Utterance, layers: Sequence[nn.Module], seed: int, output: Output) -> None:
    waveform, draws = _augmented(utterance.data, layers, ascii((seed, output.names[entry])))
    gain = _LOUDEST / max(float(waveform.abs().max()), _LOUDEST)  # an overloaded mix is scaled, not clipped
    details = {"input": str(entry.path), "samples": len(waveform), "gain": gain, "draws": draws}
    rate = round(utterance.rate / declaration_of(nn.Sequential(*layers)).stride)
    output.write(entry, audio_bytes(waveform * gain, rate, f".{output.format}"), details)


def run(arguments: Namespace) -> int:
    if arguments.copies < 1:
        raise ValueError(f"--copies must be at least 1, got {arguments.copies}")
    layers, rate = waveform_chain(arguments.config)
    reader = Reader(arguments)
    settings = fingerprint(arguments, ["seed"], nn.ModuleList(layers).train())
    with only_run_in(arguments.out), Output(arguments.out, arguments.format, 0, settings) as output:
        output.refuse_to_replace(_RECORD)
        inputs = dict.fromkeys(find_entries(arguments, arguments.out, output.written()))
        entries = [copy for entry in inputs for copy in _copies(entry, arguments.copies)]
        output.assign(entries)
        waiting = [entry for entry in entries if not output.is_done(entry)]
        output.prepare()
        with torch.no_grad(), progress(len(waiting)) as bar:
            for entry in share_of(waiting, 0, 1):
                bar.update()
                try:
                    utterance = reader.audio(entry, lambda own_rate: rate or own_rate)
                except (ValueError, OSError) as error:
                    reader.fail(entry, error)
                    continue
                try:
                    _write_one(entry, utterance, layers, arguments.seed, output)
                except ValueError as error:
                    reader.fail(entry, error)
        _write_record(output)
    skipped = len(reader.failed)
    done = len(entries) - len(waiting)
    print(f"{len(waiting) - skipped} written to {arguments.out}, {done} already done, {skipped} skipped")
    return 1 if skipped else 0
