"""``torchnorm plot``."""

import copy
from argparse import Namespace

import torch
from matplotlib.figure import Figure

from .._core.sequential import Sequential
from .._formats.entries import Entry
from .._formats.files import FileFormatError
from ._figures import save
from ._inputs import Reader
from ._pipeline import Pipeline


def run(arguments: Namespace) -> int:
    pipeline = Pipeline(arguments.config)
    utterance = Reader(arguments).load(Entry(arguments.input.stem, arguments.input), pipeline.rate_for)
    with torch.no_grad():
        try:
            pipeline.check(utterance)
            after = pipeline([utterance])[0][0]
        except ValueError as error:
            raise FileFormatError(arguments.input, str(error)) from None
        bare = copy.deepcopy(pipeline.front_end_for(utterance))
        bare.spectral = bare.mel = bare.log_mel = bare.static = bare.normalize = None
        before = utterance.data if utterance.data.ndim == 2 else Sequential(pipeline.before, bare)(utterance.data)[0]

    figure = Figure(figsize=(12, 6), layout="constrained")
    figure.suptitle(f"{arguments.input.name} with {arguments.config}", parse_math=False)
    seconds = len(after) * pipeline.label(utterance, after.shape[1])[1] / 1000
    for (image, histogram), title, x in zip(
        figure.subplots(2, 2, width_ratios=(3, 1)), ("before", "after"), (before, after), strict=True
    ):
        limit = float(x.abs().flatten()[:: max(x.numel() // 10**6, 1)].quantile(0.99)) or 1.0
        extent = (0, seconds, -0.5, x.shape[1] - 0.5)
        shown = image.imshow(
            x.T,
            aspect="auto",
            origin="lower",
            extent=extent,
            cmap="RdBu_r",
            vmin=-limit,
            vmax=limit,
            interpolation="nearest",
        )
        figure.colorbar(shown, ax=image)
        image.set(title=title, xlabel="seconds", ylabel="column")
        for column in range(min(3, x.shape[1])):
            histogram.hist(x[:, column].double().numpy(), 30, histtype="step", label=f"column {column}")
        histogram.set(xlabel="value", ylabel="frames")
        histogram.legend()
    save(figure, arguments.out)
    print(f"wrote {arguments.out}")
    return 0
