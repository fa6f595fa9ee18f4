"""``torchnorm augment``."""

import hashlib
import json
import os
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._core.batch import FULL_SCALE
from .._core.chain import declaration_of
from .._core.random import Augmentation, seeded_by_item
from .._core.ranks import from_all_ranks
from .._core.sequential import Sequential
from .._formats.audio.sound_files import audio_bytes
from .._formats.corpus import lists_of
from .._formats.entries import Entry, Written
from .._formats.files import write_bytes
from ._inputs import Reader, Utterance, find_entries, name_unused_files, share_of
from ._journal import only_run_in, settings_of
from ._output import Output
from ._ranks import Ranks, join_ranks
from ._report import progress, say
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


def _write_lists(output: Output, failed: set[Entry]) -> None:
    """Those of this run's inputs, in the forms of their own."""
    details = output.details()
    folder = os.path.abspath(output.folder)
    outputs = []
    for entry, name in output.names.items():
        if name in details and entry not in failed:
            file = f"{name}.{output.format}"
            source_key = entry.key.removesuffix(f"-{entry.turn}") if entry.turn else entry.key
            sound = (os.path.join(folder, file), details[name]["samples"], details[name]["rate"])
            outputs.append((Written(name, file, *sound, source_key, entry.speaker, entry.text), entry.row))
    if not (files := lists_of(outputs, folder)):
        return
    if taken := [name for name in files if output.is_the_users(name) or name == _RECORD]:
        say("warning", f"{output.folder / taken[0]} is not replaced, so the results are not listed: use a new --out")
        return
    for name in set(output.own_tables()) - files.keys():
        output.remove_table(name)
    for name, data in files.items():
        output.write_table(name, data)
    if unlisted := len(details) - len(outputs):
        say("notice", f"{unlisted} recording(s) of earlier runs are in {folder}, but not in its lists")


def _write_one(entry: Entry, utterance: Utterance, layers: Sequence[nn.Module], seed: int, output: Output) -> None:
    waveform, draws = _augmented(utterance.data, layers, ascii((seed, output.names[entry])))
    gain = _LOUDEST / max(float(waveform.abs().max()), _LOUDEST)  # an overloaded mix is scaled, not clipped
    rate = round(utterance.rate / declaration_of(nn.Sequential(*layers)).stride)
    details = {"input": str(entry.path), "samples": len(waveform), "rate": rate, "gain": gain, "draws": draws}
    output.write(entry, audio_bytes(waveform * gain, rate, f".{output.format}"), details)


def _augment(arguments: Namespace, ranks: Ranks) -> int:
    layers, rate = waveform_chain(arguments.config)
    reader = Reader(arguments)
    settings = settings_of(arguments, nn.ModuleList(layers).train())
    with (
        only_run_in(arguments.out, ranks.rank),
        Output(arguments.out, arguments.format, ranks.rank, settings) as output,
    ):
        output.refuse_to_replace(_RECORD)
        inputs = dict.fromkeys(find_entries(arguments, arguments.out, output.written()))
        entries = [copy for entry in inputs for copy in _copies(entry, arguments.copies)]
        output.assign(entries)
        waiting = [entry for entry in entries if not output.is_done(entry)]
        output.prepare()
        own_entries = share_of(waiting, ranks.rank, ranks.size)
        with torch.no_grad(), progress(len(own_entries), ranks.rank == 0) as bar:
            for entry in own_entries:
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
        failed = [entry for part in from_all_ranks(reader.failed) for entry in part]
        if ranks.rank == 0:
            _write_record(output)
            _write_lists(output, set(failed))
            output.finish()
            name_unused_files(arguments, applies_warps=False)
            written = f"{len(waiting) - len(failed)} written to {arguments.out}"
            print(f"{written}, {len(entries) - len(waiting)} already done, {len(failed)} skipped")
    return 1 if failed else 0


def run(arguments: Namespace) -> int:
    if arguments.copies < 1:
        raise ValueError(f"--copies must be at least 1, got {arguments.copies}")
    token = seeded_by_item.set(True)
    try:
        with join_ranks("cpu") as ranks:
            return _augment(arguments, ranks)
    finally:
        seeded_by_item.reset(token)
