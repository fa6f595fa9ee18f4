"""Impossible lengths on a real GPU. An assertion there ends all work on the device, so each gets its own process."""

import pytest
import torch
from kit import python

SCRIPT = """
import torch, torchnorm
layer, x = torchnorm.CMVN(), torch.randn(2, 20, 13, device="cuda")
layer(x, torch.tensor([20, 0], device="cuda")).cpu()
print("possible lengths pass", flush=True)
layer(x, torch.tensor([20, 21], device="cuda")).cpu()
"""


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("backend", ["triton", "plain"])
def test_the_device_asserts(backend):
    done = python(SCRIPT, TORCHNORM_BACKEND=backend)
    assert done.returncode and "possible lengths pass" in done.stdout
    assert "lengths must be from 0 to the padded length" in done.stdout + done.stderr
