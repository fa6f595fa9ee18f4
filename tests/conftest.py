import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

import torchnorm as tn

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

SHARED = Path(__file__).parents[2] / "shared" / "data"
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        if os.environ.get("TORCHNORM_REQUIRE_SHARED"):
            pytest.fail(f"{SHARED} is missing")
        pytest.skip("needs the public speech and format samples in ../shared/data")
    return SHARED


@pytest.fixture(params=["fused", "plain"])
def path(request):
    """Run the test on the CPU's kernels, and on the plain twins that accelerators use."""
    if request.param == "fused":
        yield request.param
    else:
        with tn.use_backend("plain"):
            yield request.param


@pytest.fixture(params=["cpu", "cpu-plain", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    if request.param == "cpu-plain":
        with tn.use_backend("plain"):
            yield torch.device("cpu")
    else:
        yield torch.device(request.param)
