"""Layers from YAML, in the ``class_path`` / ``init_args`` form that Lightning uses."""

import importlib
import inspect
import os
import re
import sys
from collections import OrderedDict
from pathlib import Path
from typing import Any

import yaml
from torch import nn

from .._core.sequential import Sequential
from .._formats.entries import locate
from .._formats.files import FileFormatError, PathLike, read_text
from ..waveform.sound_bank import SoundBank, is_sources

_MAX_VALUES = 200_000
_MAX_DEPTH = 40
_FILE_CONSTRUCTORS = ("from_file", "from_htk", "from_conf")
_RECORDINGS = ("noises", "impulse_responses", "sources")  # the arguments that take the sources of a SoundBank
_PACKAGE = Path(__file__).parents[1]


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_plain_int(self, node: Any) -> int:
        return int(node.value, 10)  # YAML 1.1 would read 010 as 8, and 1:30 as 90


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_plain_int)
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


def _check_size(root: yaml.Node, path: PathLike) -> None:
    """Aliases can make a small file stand for an endless tree."""
    level = [root]
    total = 0
    for _ in range(_MAX_DEPTH):
        branches = [node for node in level if not isinstance(node, yaml.ScalarNode)]
        if (total := total + sum(len(node.value) for node in branches)) > _MAX_VALUES:
            break
        level = [
            part for node in branches for item in node.value for part in (item if isinstance(item, tuple) else (item,))
        ]
    if level:
        raise FileFormatError(path, f"it is over the limit of {_MAX_VALUES} values, nested at most {_MAX_DEPTH} deep")


def read_yaml(path: PathLike) -> Any:
    """Read plain YAML as configurations are read: ``1e-3`` is a number, and a key that is given twice is an error.

    Args:
        path: The file, of at most 1 MiB.
    """
    lines = re.sub(r"(?m)(^|[ \t])#.*[\udc80-\udcff].*$", "", read_text(path))  # comments may be in any code page
    if re.search("[\udc80-\udcff]", lines):
        raise FileFormatError(path, "it is neither UTF-8 nor UTF-16, and a code page is not guessed: save it as UTF-8")
    if len(set("".join(re.findall(r"(?m)^[ \t]+(?=[^\s#])", lines)))) > 1:
        raise FileFormatError(path, "it is indented with both tabs and spaces, which is ambiguous: use spaces")
    try:
        loader = _Loader(lines.replace("\t", "  "))
        if (root := loader.get_single_node()) is None:
            raise FileFormatError(path, "it is empty")
        _check_size(root, path)
        return loader.construct_document(root)
    except FileFormatError:
        raise
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else None
        raise FileFormatError(path, f"it is not valid YAML: {error.problem}", line) from None
    except Exception as error:  # PyYAML's constructors pass on whatever Python raises for a bad value
        raise FileFormatError(path, f"it is not valid YAML: {error}") from None


def _module_class(name: Any) -> type[nn.Module] | type[SoundBank]:
    if not isinstance(name, str) or not all(part.isidentifier() for part in name.split(".")):
        raise ValueError(f"class_path must be a dotted name, got {name!r}")
    module, _, attribute = name.rpartition(".")
    found = None
    # Importing runs code, so modules that cannot hold a layer are not imported.
    if module.partition(".")[0] not in sys.stdlib_module_names and "__main__" not in module:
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


def presets() -> dict[str, Path]:
    """They are packed into the wheel; a checkout has them in ``configs/frontend``."""
    folder = _PACKAGE / "_presets" if (_PACKAGE / "_presets").is_dir() else _PACKAGE.parent / "configs" / "frontend"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def find_config(config: PathLike) -> Path:
    if os.path.isfile(config):
        return Path(config)
    name = os.fspath(config).removeprefix("configs/frontend/").removesuffix(".yaml")
    if name not in presets():
        raise FileFormatError(config, f"it is neither a file nor one of the presets {', '.join(presets())}")
    return presets()[name]


def _layer(spec: Any, source: PathLike) -> nn.Module:
    if isinstance(layer := build(spec, source), SoundBank):
        raise ValueError("a SoundBank is not a layer: give it to AddNoise or Reverb")
    return layer


def load_config(config: PathLike | dict[str, Any]) -> nn.Module:
    """Build the layer that a configuration describes. Only modules and sound banks are built.

    Args:
        config: The path of a YAML file, the name of a preset, or a dict with ``class_path`` and ``init_args``.

    Example:
        >>> type(torchnorm.io.load_config("hocmn").normalize).__name__
        'HOCMN'
    """
    if isinstance(config, dict):
        return _layer(config, "")
    path = find_config(config)
    spec = read_yaml(path)
    if not isinstance(spec, dict):
        raise FileFormatError(path, "it must describe one layer, by class_path and init_args")
    try:
        return _layer(spec, path)
    except ValueError as error:
        raise FileFormatError(path, str(error)) from None
