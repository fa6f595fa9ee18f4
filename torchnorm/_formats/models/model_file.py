"""What the readers share: references, the checking of settings, and the search for statistics."""

import ast
import operator
import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

from ..files import FileFormatError
from ..yaml_files import Tagged

Spec = dict[str, Any]
"""A layer's ``class_path`` and ``init_args``."""

SLANEY = {"mel_scale": "slaney", "norm": "slaney"}

_OMEGACONF_REFERENCE = re.compile(r"\$\{([^{}]*)\}")
_HYPERPYYAML_REFERENCE = re.compile(r"<([^<>]*)>")
_MOST_REFERENCES = 200  # for one file; they could go in a circle
_LONGEST_TEXT = 500
_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
}


def layer(name: str, **arguments: Any) -> Spec:
    return {"class_path": f"torchnorm.{name}", "init_args": arguments}


class Normalization(NamedTuple):
    """The place of a model's normalization among its layers."""

    build: Callable[[], Spec | None]
    """It is not called if the user gives another normalization, so its statistics may then be missing."""


Layers = list[Spec | Normalization]
"""What a reader returns. The first is the front end."""


def _value_of_arithmetic(node: ast.expr) -> float:
    if isinstance(node, ast.Constant) and isinstance(node.value, (int, float)):
        return node.value
    if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        return _OPERATORS[type(node.op)](_value_of_arithmetic(node.left), _value_of_arithmetic(node.right))
    raise ValueError("it is not arithmetic")


class ModelFile:
    def __init__(self, path: Path, document: dict[Any, Any], checkpoint: Path | None = None) -> None:
        """``checkpoint`` is the folder of the one that the user has chosen, among several that share the file."""
        self.path = path
        self.checkpoint = checkpoint
        self.document = document
        self._references = 0

    def refusal(self, name: str, value: Any, reason: str = "") -> FileFormatError:
        shown = f"{value.tag} {value.value}" if isinstance(value, Tagged) else repr(value)
        cause = f"{name} is {shown[:100]}, which changes the features in a way that torchnorm cannot follow"
        return FileFormatError(self.path, f"{cause}: {reason}" if reason else cause)

    def _referred_to(self, reference: str, name: str) -> Any:
        # NeMo's checkpoints hold only the part under model, and their references may still start there.
        value: Any = {"model": self.document} | self.document
        self._references += 1
        for key in re.findall(r"[^.\[\]]+", reference.strip()):
            value = value.value if isinstance(value, Tagged) else value
            if not isinstance(value, dict) or key not in value or self._references > _MOST_REFERENCES:
                raise FileFormatError(self.path, f"{name} refers to {reference}, which has no value in this file")
            value = value[key]
        return self.resolved(value, name)

    def resolved(self, value: Any, name: str) -> Any:
        """``value`` with OmegaConf's ``${a.b}`` and HyperPyYAML's ``!ref <a[b]>`` filled in."""
        is_tag = isinstance(value, Tagged) and value.tag in ("!ref", "!copy")
        text = value.value if is_tag else value
        pattern = _HYPERPYYAML_REFERENCE if is_tag else _OMEGACONF_REFERENCE
        if not isinstance(text, str) or len(text) > _LONGEST_TEXT:
            return value
        if whole := pattern.fullmatch(text.strip()):
            return self._referred_to(whole[1], name)
        text = pattern.sub(lambda found: str(self._referred_to(found[1], name))[:_LONGEST_TEXT], text)
        try:
            return _value_of_arithmetic(ast.parse(text[:_LONGEST_TEXT], mode="eval").body) if is_tag else text
        except (SyntaxError, ValueError, ArithmeticError):
            return text

    def settings(
        self,
        section: Any,
        where: str,
        defaults: Mapping[str, Any],
        only: Mapping[str, Any] | None = None,
        ignored: Collection[str] | None = (),
    ) -> SimpleNamespace:
        """The values of the names in ``defaults``. Those in ``only`` must have the value there, if they are given.

        Any other name is refused, unless it is one of ``ignored``. None there ignores all others.
        """
        section = self.resolved(section, where) or {}
        if not isinstance(section, dict):
            raise FileFormatError(self.path, f"{where} must be a mapping of settings")
        only = only or {}
        found = dict(defaults)
        for key, given in section.items():
            name = f"{where}.{key}" if where else str(key)
            if key not in defaults and key not in only:
                if ignored is None or key in ignored:
                    continue
                raise FileFormatError(self.path, f"{name} is a setting that torchnorm does not know")
            value = found[key] = self.resolved(given, name)
            if key in only and (value or None) != (only[key] or None):
                raise self.refusal(name, value, f"only {only[key]!r} is supported")
            if type(defaults.get(key)) in (int, float) and not isinstance(value, (int, float, type(None))):
                raise FileFormatError(self.path, f"{name} must be a number, got {value!r:.100}")
        return SimpleNamespace(**found)

    def find(self, name: str) -> Path | None:
        """Models are moved, so a file beside this one comes first. The name may also start from any folder above."""
        folder = self.path.absolute().parent
        named = Path(name.replace("\\", "/"))
        places = [folder / named, folder / named.name, *(above / named for above in folder.parents), named.absolute()]
        return next((place for place in places if place.is_file()), None)

    def statistics(self, name: Any, width: int, **options: Any) -> Spec:
        """A ``GlobalCMVN``. If no file is named, it is not fitted, and says so when it is called."""
        if name is None:
            return layer("GlobalCMVN", num_features=width, **options)
        if (found := self.find(str(name))) is None:
            remedy = "put that file beside it, or give load_config another normalize"
            raise FileFormatError(self.path, f"its statistics, {name}, are missing: {remedy}")
        return layer("GlobalCMVN", from_file=str(found), num_features=width, **options)
