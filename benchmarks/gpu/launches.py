"""The traffic of the kernels, the plain path and the PyTorch peers: ``python -m benchmarks.gpu.launches``."""

from typing import Any

from recipes.markdown import table

from .cases import CASES, META
from .traffic import Passes, Traffic, count_passes


def _cells(traffic: Traffic | None, least_bytes: int) -> list[Any]:
    if traffic is None:
        return [None] * 3
    return [
        f"{traffic.on_data:,} of {traffic.launches:,}",
        f"{traffic.bytes / 1e6:,.0f}",
        f"{traffic.bytes / least_bytes:,.1f}x",
    ]


def main() -> None:
    lines: list[list[Any]] = []
    for name, case in CASES.items():
        ways: dict[str, Passes] = {"Triton": case.traffic("triton"), "plain": case.traffic("plain")}
        for peer in case.peers:
            if not peer.takes_host_batch:
                x = case.input(META)
                ways[peer.name] = count_passes(peer.build(x), x, (), peer.has_backward)
        for number, (way, passes) in enumerate(ways.items()):
            forward = _cells(passes.forward, passes.least_bytes)
            lines.append(["" if number else name, way, *forward, *_cells(passes.backward, passes.least_bytes)])
    header = ["Layer", "Way", "Launches on data", "MB", "Times the least"]
    header += ["Backward: launches on data", "MB", "Times the least"]
    print(table(header, lines))


if __name__ == "__main__":
    main()
