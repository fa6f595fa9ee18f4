"""Layers from YAML, in the ``class_path`` / ``init_args`` form that Lightning uses, or from a model's own file."""

import importlib
import inspect
import os
import sys
import warnings
from collections import OrderedDict
from pathlib import Path
from typing import Any

from torch import nn

from .._core.sequential import Sequential
from .._formats.entries import locate
from .._formats.files import FileFormatError, PathLike
from .._formats.models.huggingface.extractor import Packing
from .._formats.models.model_file import ModelFile
from .._formats.models.reading import is_models_file, read_document, read_model
from .._formats.yaml_files import read_yaml
from ..frontend._engine import Engine
from ..waveform.sound_bank import SoundBank, is_sources

_FILE_CONSTRUCTORS = ("from_file", "from_htk", "from_conf")
_RECORDINGS = ("noises", "impulse_responses", "sources")  # the arguments that take the sources of a SoundBank
_PACKAGE = Path(__file__).parents[1]


def _module_class(name: Any) -> type[nn.Module] | type[SoundBank]:
    if not isinstance(name, str) or not all(part.isidentifier() for part in name.split(".")):
        raise ValueError(f"class_path must be a dotted name, got {name!r}")
    module, _, attribute = name.rpartition(".")
    found = None
    # Importing runs code, so modules that cannot hold a layer are not imported. The running script already is.
    if module == "__main__" or (module.partition(".")[0] not in sys.stdlib_module_names and "__main__" not in module):
        try:
            found = getattr(importlib.import_module(module or "torchnorm"), attribute, None)
        except ImportError as error:
            raise ValueError(f"class_path {name} cannot be imported: {error}") from None
    if not (isinstance(found, type) and (issubclass(found, nn.Module) or found is SoundBank)):
        raise ValueError(f"class_path must name an nn.Module class, got {name}")
    return found


def _has_names(specs: Any) -> bool:
    return isinstance(specs, list) and all(isinstance(s, dict) for s in specs) and any("name" in s for s in specs)


def _named_layers(specs: list[dict[str, Any]], source: PathLike) -> OrderedDict[str, nn.Module]:
    """A layer without a ``name`` is named by its place."""
    layers: OrderedDict[str, nn.Module] = OrderedDict()
    for place, spec in enumerate(specs):
        name = str(spec.get("name", place))
        if not name or "." in name or name in layers or name in dir(Sequential()):
            raise ValueError(f"a layer's name must be unique, without a dot, and no attribute of a chain; got {name!r}")
        layers[name] = _layer({key: value for key, value in spec.items() if key != "name"}, source)
    return layers


def build(spec: Any, source: PathLike) -> Any:
    """``spec`` with each ``class_path`` mapping replaced by its module. Files are looked for beside ``source`` too."""
    if isinstance(spec, list):
        return [build(item, source) for item in spec]
    if not isinstance(spec, dict):
        return spec
    arguments = spec.get("init_args") or {}
    if "class_path" not in spec or set(spec) - {"class_path", "init_args"} or not isinstance(arguments, dict):
        raise ValueError(f"a layer is a class_path and a mapping of init_args, but found the keys {list(spec)}")
    kind: Any = _module_class(spec["class_path"])
    if issubclass(kind, nn.Sequential) and set(arguments) == {"layers"} and _has_names(arguments["layers"]):
        return kind(_named_layers(arguments["layers"], source))
    arguments = {name: build(value, source) for name, value in arguments.items()}
    for name in ("noise", *_FILE_CONSTRUCTORS):
        if isinstance(arguments.get(name), str):
            arguments[name] = locate(arguments[name], source)
    for name in _RECORDINGS if kind.__module__.startswith("torchnorm.") else ():
        if name in arguments and is_sources(given := arguments[name]):
            paths = given if isinstance(given, list) else [given]
            arguments[name] = [locate(os.fspath(path), source, may_be_folder=True) for path in paths]
    try:
        for name in _FILE_CONSTRUCTORS:
            if name in arguments and kind.__module__.startswith("torchnorm.") and name in dir(kind):
                return getattr(kind, name)(arguments.pop(name), **arguments)
        starred = [p.name for p in inspect.signature(kind).parameters.values() if p.kind is p.VAR_POSITIONAL]
        return kind(*(arguments.pop(starred[0], ()) if starred else ()), **arguments)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{spec['class_path']}: {error}") from None


def presets(kind: str = "frontend") -> dict[str, Path]:
    """Those of ``"frontend"`` or ``"augment"``. They are packed into the wheel; a checkout has them in ``configs``."""
    folder = _PACKAGE / "_presets" if (_PACKAGE / "_presets").is_dir() else _PACKAGE.parent / "configs"
    return {path.stem: path for path in sorted((folder / kind).glob("*.yaml"))}


def find_config(config: PathLike) -> Path:
    if os.path.isfile(config):
        return Path(config)
    name = os.fspath(config).removeprefix("configs/frontend/").removeprefix("configs/augment/").removesuffix(".yaml")
    known = presets() | presets("augment")
    if name not in known:
        raise FileFormatError(config, f"it is neither a file nor one of the presets {', '.join(known)}")
    return known[name]


def _layer(spec: Any, source: PathLike) -> nn.Module:
    if isinstance(layer := build(spec, source), SoundBank):
        raise ValueError("a SoundBank is not a layer: give it to AddNoise or Reverb")
    return layer


def _at_rate(spec: Any, sample_rate: Any) -> Any:
    """``spec`` with that rate for each layer in it that takes one."""
    if isinstance(spec, list):
        return [_at_rate(each, sample_rate) for each in spec]
    if not isinstance(spec, dict) or not isinstance(given := spec.get("init_args") or {}, dict):
        return spec
    arguments = {name: _at_rate(value, sample_rate) for name, value in given.items()}
    if "sample_rate" in inspect.signature(_module_class(spec.get("class_path"))).parameters:
        arguments["sample_rate"] = sample_rate
    return spec | {"init_args": arguments}


def _overridden(spec: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """A chain has no arguments but its layers, so it passes others on to its front end."""
    arguments = spec.get("init_args") or {}
    if not overrides or not isinstance(arguments, dict):
        return spec
    layers = arguments.get("layers")
    for place, each in enumerate(layers if isinstance(layers, list) and "layers" not in overrides else ()):
        if isinstance(each, dict) and issubclass(_module_class(each.get("class_path")), Engine):
            changed = [*arguments["layers"][:place], _overridden(each, overrides), *arguments["layers"][place + 1 :]]
            return spec | {"init_args": arguments | {"layers": changed}}
    if isinstance(layers, list) and set(overrides) == {"sample_rate"}:
        return _at_rate(spec, overrides["sample_rate"])
    return spec | {"init_args": arguments | overrides}


def _refuse_other_classes(spec: Any, path: PathLike) -> None:
    """Importing a module runs it, and a model's files come from strangers. Any of their values may be a mapping."""
    if isinstance(spec, dict) and "class_path" in spec:
        name = str(spec["class_path"])
        is_ours = name.rpartition(".")[0] in ("", "torchnorm", "torchnorm.adaptation")
        if not is_ours and name != "torch.nn.Identity":
            remedy = "if you trust the file and that class, build its own configuration with load_config"
            raise FileFormatError(
                path, f"it names {name[:100]}, but a model's files may name only torchnorm's layers: {remedy}"
            )
    for part in spec.values() if isinstance(spec, dict) else spec if isinstance(spec, list) else ():
        _refuse_other_classes(part, path)


def _of_a_model(file: ModelFile, overrides: dict[str, Any]) -> tuple[nn.Module, Packing]:
    given = {name: build(value, file.path) for name, value in overrides.items()}
    spec, packing = read_model(file, given)
    _refuse_other_classes(spec, file.path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* has empty mel filters")  # the model was trained with them
        layer = _layer(spec, file.path)
    callers = {part for value in given.values() if isinstance(value, nn.Module) for part in value.modules()}
    for part in set(layer.modules()) - callers:  # eval() would also turn the caller's augmentations off
        part.training = False
    return layer, packing


def load_file(
    path: Path, overrides: dict[str, Any], is_trusted: bool, checkpoint: Path | None = None
) -> tuple[nn.Module, Packing]:
    """The layer, and how a model takes its result."""
    document = read_document(path)
    try:
        if is_models_file(document):
            return _of_a_model(ModelFile(path, document, checkpoint), overrides)
        if not isinstance(spec := read_yaml(path), dict):
            raise FileFormatError(path, "it must describe one layer, by class_path and init_args")
        if not is_trusted:
            _refuse_other_classes(spec, path)
        return _layer(_overridden(spec, overrides), path), Packing()
    except ValueError as error:
        if isinstance(error, FileFormatError) and error.path == path:
            raise
        raise FileFormatError(path, str(error)) from None


def load_config(config: PathLike | dict[str, Any], **overrides: Any) -> nn.Module:
    """Build the layer that a configuration describes, or the features that a trained model takes.

    Only modules and sound banks are built. From a model's file, only torchnorm's own layers are, with the statistics
    that it names, and they come in ``eval()`` mode. A layer that you give keeps its own mode.

    Args:
        config: A preset's name, a YAML file or a dict with ``class_path`` and ``init_args``, or a model's own file:
            Hugging Face's ``preprocessor_config.json``, a ``.nemo`` archive, or the YAML of ESPnet, WeNet, WeSpeaker,
            NeMo, FunASR or SpeechBrain.
        **overrides: Arguments of the outermost layer. A chain passes them on to its front end, and one without a
            front end gives a ``sample_rate`` to all its layers. For a model's file, ``normalize`` replaces the model's
            normalization.

    Example:
        >>> type(torchnorm.io.load_config("hocmn").normalize).__name__
        'HOCMN'
        >>> torchnorm.io.load_config("espnet", hop_length=160).hop_length
        160
    """
    if isinstance(config, dict):
        return _layer(_overridden(config, overrides), "")
    return load_file(find_config(config), overrides, is_trusted=True)[0]
