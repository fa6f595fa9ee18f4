"""Saving figures."""

from pathlib import Path

from matplotlib.figure import Figure

from .._formats.files import FileFormatError, replacing


def save(figure: Figure, path: Path) -> None:
    format = path.suffix.lower().removeprefix(".")
    if format not in ("png", "pdf", "svg"):
        raise FileFormatError(path, "a figure is written as .png, .pdf or .svg")
    with replacing(path) as file:
        figure.savefig(file, format=format, dpi=110)
