"""The emulator on small kernels, some of which are broken on purpose."""

import pytest
import torch
import triton
import triton.language as tl
from emulator.launching import execute
from emulator.values import Fault
from kit import assert_close, noise

from torchnorm._ops.triton.launch import Launch

X = noise(3, 200)


@triton.jit
def softmax(x, y, width, MASKED: tl.constexpr):
    column = tl.arange(0, 256)
    place = tl.program_id(0) * width + column
    values = tl.load(x + place, (column < width) | (not MASKED), other=-float("inf"))
    powers = tl.exp(values - tl.max(values))
    tl.store(y + place, powers / tl.sum(powers), column < width)


@triton.jit
def cumsum(x, y, width):
    carry = 0.0
    for first in range(0, width - tl.program_id(0), 128):  # the programs take different paths
        place = first + tl.arange(0, 128)
        values = tl.load(x + tl.program_id(0) * width + place, place < width, other=0)
        tl.store(y + tl.program_id(0) * width + place, carry + tl.cumsum(values), place < width)
        carry += tl.sum(values)


@triton.jit
def flip(x, y, work, BARRIER: tl.constexpr):
    place = tl.arange(0, 128)
    tl.store(work + place, tl.load(x + place))
    if BARRIER:
        tl.debug_barrier()
    tl.store(y + place, tl.load(work + 127 - place))


@triton.jit
def gather(x, y, ATOMIC: tl.constexpr):
    if ATOMIC:
        tl.atomic_add(y, tl.load(x + tl.program_id(0)))
    else:
        tl.store(y, tl.load(x + tl.program_id(0)))


def result_of(kernel, programs, arguments, capability):
    y = torch.full_like(X, torch.nan)
    execute(Launch(kernel, programs, 4, (X, y, *arguments)), capability)
    return y.flatten()


@pytest.mark.parametrize(
    ("kernel", "programs", "arguments", "expected"),
    [
        (softmax, 3, (200, True), X.softmax(1)),
        (cumsum, 3, (200,), X.cumsum(1)),
        (flip, 1, (torch.empty(128), True), X[0, :128].flip(0)),
    ],
    ids=["softmax", "cumsum", "flip"],
)
def test_sound_kernels_give_their_results(kernel, programs, arguments, expected, capability):
    assert_close(result_of(kernel, programs, arguments, capability)[: expected.numel()], expected.flatten(), 1e-5)


@pytest.mark.parametrize(
    ("kernel", "programs", "arguments", "fault"),
    [
        (softmax, 3, (200, False), "outside"),
        (flip, 1, (torch.empty(128), False), "race"),
        (gather, 3, (False,), "race"),
        (gather, 3, (True,), "unknown instruction"),
    ],
    ids=["no mask", "no barrier", "a shared output", "an atomic sum"],
)
def test_broken_kernels_are_refused(kernel, programs, arguments, fault, capability):
    with pytest.raises(Fault, match=fault):
        result_of(kernel, programs, arguments, capability)


def test_too_much_shared_memory_is_refused(capability, monkeypatch):
    monkeypatch.setattr("emulator.launching.MOST_SHARED_BYTES", {capability: 4})
    with pytest.raises(Fault, match="bytes of shared memory"):
        result_of(softmax, 3, (200, True), capability)
