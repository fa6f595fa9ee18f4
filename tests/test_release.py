"""What a release promises: its names, and that stored data keeps opening.

The files in ``data/release-0.1`` are never rewritten. Lines may be added to ``data/public_api.txt``, and arguments
with defaults appended to them; nothing else there may change.
"""

import argparse
import ast
import inspect
import json
import pkgutil
import re
from pathlib import Path

import pytest
import torch
from zoo import DATA, assert_close

import torchnorm as tn
import torchnorm.cli
from torchnorm._core.layer import FittedLayer
from torchnorm.cli._arguments import parser

RELEASE = DATA / "release-0.1"
PACKAGE = Path(tn.__file__).parent
STAGES = ["_core", "_ops", "_formats", "waveform", "spectral", "moments", "temporal", "frontend", "adaptation"]
STAGES += ["functional", "_layers", "io", "compat", "cli", "__main__"]


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def public_api():
    for module in (tn, tn.functional, tn.adaptation, tn.compat, tn.io, tn.cli):
        for name in module.__all__:
            if inspect.ismodule(value := getattr(module, name)):
                continue
            yield f"{module.__name__}.{name}{signature(value)}"
            own = [c for c in getattr(value, "__mro__", ()) if c.__module__.startswith("torchnorm")]
            for member in sorted({m for c in own for m in vars(c) if not m.startswith("_")} - {"extra_repr"}):
                attribute = getattr(value, member)
                yield f"{module.__name__}.{name}.{member}{signature(attribute) if callable(attribute) else ''}"
    commands = next(a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        for action in command._actions[1:]:
            flag = "/".join(action.option_strings) or action.metavar
            yield f"torchnorm {name} {flag} {action.choices or ''} = {action.default}"


def test_public_names_and_signatures():
    assert list(public_api()) == (DATA / "public_api.txt").read_text().splitlines()


def stored_chain():
    return tn.io.load_config(RELEASE / "config.yaml")


def test_stored_state_and_configuration_give_the_stored_result():
    chain, stored = stored_chain(), json.loads((RELEASE / "expected.json").read_text())
    chain.load_state_dict(torch.load(RELEASE / "state.pt", weights_only=True))
    waveform = tn.io.read_audio(DATA / "julius" / "d.wav")[0][2000:6000]
    assert_close(chain.eval()(waveform)[0], tn.io.read_features(RELEASE / "features.htk"), 1e-3)
    for name in ("htk", "kaldi", "kaldi-text", "wenet", "espnet"):
        statistics = tn.io.read_statistics(RELEASE / f"statistics.{name}")
        assert_close(torch.stack([statistics.mean, statistics.var]), torch.tensor(stored, dtype=torch.float64), 1e-9)


def test_the_stored_state_covers_every_layer_with_statistics():
    def leaves(kind):
        return {leaf for child in kind.__subclasses__() for leaf in leaves(child)} or {kind}

    missing = leaves(FittedLayer) - {type(module) for module in stored_chain().modules()}
    assert {kind.__name__ for kind in missing} <= {"_LaggedEnergy"}


def test_state_from_a_later_version_is_refused():
    state = tn.GlobalCMVN(2).state_dict() | {"version": torch.tensor(99)}
    with pytest.raises(RuntimeError, match=r"version is 99.*upgrade"):
        tn.GlobalCMVN(2).load_state_dict(state)


def test_imports_run_one_way():
    for module in pkgutil.walk_packages([str(PACKAGE)], "torchnorm."):
        path = PACKAGE.parent / (module.name.replace(".", "/") + ("/__init__.py" if module.ispkg else ".py"))
        package = module.name.split(".")[: None if module.ispkg else -1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = [
                    *package[: len(package) + 1 - node.level],
                    *re.findall(r"\w+", node.module or node.names[0].name),
                ][1]
                if target != "__version__":
                    assert STAGES.index(target) <= STAGES.index(module.name.split(".")[1]), f"{module.name}: {target}"
