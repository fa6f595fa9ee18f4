"""Compiling the Triton kernels for GPUs that are not there: ``python -m benchmarks.gpu.offline [TARGET ...]``.

Each kernel is compiled with the signature of a real launch, as Triton itself would derive it. The command fails if a
kernel does not compile, spills registers to memory, or would be compiled again for another length.
"""

import argparse
import re
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from recipes.markdown import table
from torchnorm._ops import triton as kernels
from torchnorm._ops.triton.launch import INTERPRETED, OPTIONS, Launch

from .cases import CASES, FRAMES

TARGETS = {
    "sm_75": GPUTarget("cuda", 75, 32),
    "sm_86": GPUTarget("cuda", 86, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
_MOST_SHARED_BYTES = 64 << 10  # of sm_75 and gfx942
_OTHER_LENGTHS = (3, 64, 777)  # frames; Triton would specialize on a 1, and on a multiple of 16


class Resources(NamedTuple):
    registers: int
    """For each thread; on AMD's GPUs, the vector registers."""
    spilled_bytes: int
    shared_bytes: int


def name_of(launch: Launch) -> str:
    return f"{launch.kernel.fn.__module__.rpartition('.')[2]}.{launch.kernel.fn.__name__}"


def declared_kernels() -> set[str]:
    sources = Path(kernels.__file__).parent.glob("*.py")
    return {f"{path.stem}.{name}" for path in sources for name in re.findall(r"@kernel\ndef (\w+)", path.read_text())}


def launches_of(case: str, frames: int = FRAMES) -> list[Launch]:
    passes = CASES[case].traffic("triton", frames)
    assert passes.backward is not None
    return passes.forward.kernels + passes.with_graph.kernels + passes.backward.kernels


def _source(launch: Launch, target: GPUTarget) -> tuple[ASTSource, dict[str, Any]]:
    """The steps that a kernel's ``run`` takes before it compiles."""
    backend = make_backend(target)
    bind = create_function_from_signature(launch.kernel.signature, launch.kernel.params, backend)
    keywords = {"num_warps": launch.warps, **OPTIONS}
    options, signature, constants, attributes = launch.kernel._pack_args(
        backend, keywords, *bind(*launch.arguments, **keywords)
    )
    return ASTSource(launch.kernel, signature, constants, attributes), vars(options)


def _identity(launch: Launch, target: GPUTarget) -> tuple[str, int]:
    return _source(launch, target)[0].hash(), launch.warps


def _number(pattern: str, text: str) -> int:
    return int(re.findall(pattern + r"\s*(\d+)", text)[0])


def _dumped(cubin: bytes, part: str) -> str:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, part, file.name]
        return subprocess.run(command, text=True, capture_output=True, check=True).stdout


def instruction_count(launch: Launch, target: GPUTarget) -> int:
    """In NVIDIA's machine code, each counted once."""
    source, options = _source(launch, target)
    listing = _dumped(triton.compile(source, target=target, options=options).asm["cubin"], "-sass")
    return len(re.findall(r"/\*[0-9a-f]{4,}\*/ +(?!NOP)\S", listing))


def resources_of(compiled: Any) -> Resources:
    if "amdgcn" in compiled.asm:
        assembly = compiled.asm["amdgcn"]
        registers = _number(r"\.vgpr_count:", assembly)
        spilled = _number(r"\.private_segment_fixed_size:", assembly)
    else:
        usage = _dumped(compiled.asm["cubin"], "-res-usage")
        registers = _number("REG:", usage)
        spilled = _number("STACK:", usage) + _number("LOCAL:", usage)
    return Resources(registers, spilled, compiled.metadata.shared)


def compile_for(launch: Launch, target: GPUTarget) -> Resources:
    source, options = _source(launch, target)
    compiled = triton.compile(source, target=target, options=options)
    if re.search(r"tt\.atomic", compiled.asm["ttir"]):
        raise RuntimeError(f"{name_of(launch)} has an atomic operation, so its results may not repeat")
    return resources_of(compiled)


class Compiled(NamedTuple):
    case: str
    kernel: str
    resources: dict[str, Resources]
    """By target."""


def _is_used_on(launch: Launch, target: GPUTarget) -> bool:
    return target.backend == "cuda" or not name_of(launch).startswith("features.")


def compile_cases(cases: Iterable[str], targets: Iterable[str]) -> Iterator[Compiled]:
    """Every different launch of the cases, for each target."""
    if INTERPRETED:
        raise RuntimeError("kernels cannot be compiled while TRITON_INTERPRET is set")
    chosen = {name: TARGETS[name] for name in targets}
    seen = set()
    for case in cases:
        for launch in launches_of(case):
            identity = tuple(_identity(launch, target) for target in chosen.values())
            if identity not in seen and any(_is_used_on(launch, target) for target in chosen.values()):
                seen.add(identity)
                found = {name: compile_for(launch, t) for name, t in chosen.items() if _is_used_on(launch, t)}
                yield Compiled(case, name_of(launch), found)


def recompiled_for_other_lengths(case: str, target: str) -> list[str]:
    known = {_identity(launch, TARGETS[target]) for launch in launches_of(case)}
    others = [launch for frames in _OTHER_LENGTHS for launch in launches_of(case, frames)]
    return [name_of(launch) for launch in others if _identity(launch, TARGETS[target]) not in known]


def resource_table(results: list[Compiled]) -> str:
    """A line for each kernel, with the most that any of its variants needs."""
    targets = list(results[0].resources)
    lines: list[list[str | float]] = []
    for kernel in sorted({result.kernel for result in results}):
        variants = [result.resources for result in results if result.kernel == kernel]
        everywhere = [resources for variant in variants for resources in variant.values()]
        counts = [
            len(variants),
            *(max(v[target].registers for v in variants) if target in variants[0] else "" for target in targets),
            max(resources.spilled_bytes for resources in everywhere),
            max(resources.shared_bytes for resources in everywhere),
        ]
        lines.append([kernel, *map(str, counts)])
    registers = [f"Registers, {target}" for target in targets]
    return table(["Kernel", "Variants", *registers, "Spilled bytes", "Shared bytes"], lines)


def faults_of(results: list[Compiled]) -> list[str]:
    faults = []
    for result in results:
        for target, resources in result.resources.items():
            place = f"{result.kernel} on {target} in {result.case}"
            if resources.spilled_bytes:
                faults.append(f"{place} spills {resources.spilled_bytes} bytes")
            if resources.shared_bytes > _MOST_SHARED_BYTES:
                faults.append(f"{place} needs {resources.shared_bytes} bytes of shared memory")
    return faults


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu.offline", description="Compile the Triton kernels.")
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"any of {', '.join(TARGETS)}; by default all")
    targets = parser.parse_args().targets or list(TARGETS)
    if unknown := set(targets) - set(TARGETS):
        parser.error(f"TARGET must be one of {', '.join(TARGETS)}, got {', '.join(sorted(unknown))}")
    results = list(compile_cases(CASES, targets))
    print(f"Triton {triton.__version__}\n\n{resource_table(results)}")
    faults = faults_of(results)
    if any(TARGETS[name].backend == "cuda" for name in targets):
        faults += [f"no case launches {name}" for name in declared_kernels() - {result.kernel for result in results}]
    for case in CASES:
        faults += [f"{name} depends on the length in {case}" for name in recompiled_for_other_lengths(case, targets[0])]
    if faults:
        raise SystemExit("\n".join(faults))


if __name__ == "__main__":
    main()
