"""Each speaker's VTLN factor, from files named ``*-SPEAKER-*.wav``.

``python -m recipes.warps --data DIR --out FILE.md``
"""

import argparse
from pathlib import Path

from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchnorm import CMVN, FrontEnd
from torchnorm.adaptation import DiagonalGMM, estimate_warp
from torchnorm.io import read_audio

from .markdown import table, write_page


def find_warps(speech: dict[str, list[Tensor]], rounds: int = 3) -> dict[str, float]:
    """A speaker is scored by a mixture of the others, at their factors of the round before."""
    front = FrontEnd(kind="MFCC_0", normalize=CMVN())
    warps = dict.fromkeys(speech, 1.0)
    batches = {
        name: (pad_sequence(rows, batch_first=True), [len(row) for row in rows]) for name, rows in speech.items()
    }
    for _ in range(rounds):
        features = {name: front(*batch, warp=warps[name]) for name, batch in batches.items()}
        for name, batch in batches.items():
            gmm = DiagonalGMM(16, front.num_features).fit([x for other, x in features.items() if other != name], 10)
            warps[name] = float(estimate_warp(*batch, front_end=front, gmm=gmm, speakers=[name] * len(batch[1]))[0])
    return warps


def read_speakers(folder: Path) -> dict[str, list[Tensor]]:
    speech: dict[str, list[Tensor]] = {}
    for path in sorted(folder.glob("*-*-*.wav")):
        speech.setdefault(path.stem.split("-")[1], []).append(read_audio(path, 16000)[0])
    if len(speech) < 2:
        raise ValueError(f"{folder}: it must hold files named *-SPEAKER-*.wav of at least two speakers")
    return speech


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m recipes.warps", description="Estimate each speaker's VTLN factor.")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True, help="a Markdown file")
    arguments = parser.parse_args()
    text = "# VTLN factors\n\n" + table(
        ["Speaker", "Factor"], sorted(find_warps(read_speakers(arguments.data)).items())
    )
    write_page(arguments.out, text)
    print(text)
