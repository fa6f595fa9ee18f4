import gc
import importlib.util
import os
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pytest
import torch

import torchnorm as tn
from torchnorm._ops.kernels import BoundKernel

if importlib.util.find_spec("hypothesis"):  # the tests for a bare GPU machine do without it
    from hypothesis import HealthCheck, settings
    from hypothesis.internal.conjecture import providers

    settings.register_profile(
        "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
    )
    settings.load_profile("seeded")
    # Hypothesis also draws constants from the modules that happen to be imported, which differ from worker to worker.
    providers._get_local_constants = lambda: providers._local_constants

SHARED = Path(os.environ.get("TORCHNORM_TEST_DATA") or Path(__file__).parents[2] / "shared" / "data")
CAPABILITY = int(os.environ.get("TORCHNORM_TEST_SM", 0))
"""With a compute capability such as 86, Triton's kernels are compiled for it and run in the emulator."""
HAS_GPU = torch.cuda.is_available() and not CAPABILITY
if not CAPABILITY:
    collect_ignore = ["compiled/test_code.py", "compiled/test_emulator.py"] if HAS_GPU else ["compiled"]
if not HAS_GPU and not CAPABILITY:
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads this when it is imported
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    os.environ["TORCHNORM_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        if os.environ.get("TORCHNORM_REQUIRE_SHARED"):
            pytest.fail(f"{SHARED} is missing")
        pytest.skip("needs public speech and format samples: docs/testing.md says how to get them")
    return SHARED


@pytest.fixture(scope="session")
def downloadable():
    """``downloadable(name)`` skips the test if that model cannot be fetched."""

    def require(name):
        try:
            pytest.importorskip("huggingface_hub").hf_hub_download(name, "config.json")
        except OSError:
            if os.environ.get("TORCHNORM_REQUIRE_SHARED"):
                raise
            pytest.skip(f"needs to download {name}")
        return name

    return require


@pytest.fixture
def forget_speechbrain(monkeypatch):
    """Its lazy modules raise when touched, and Hypothesis looks at every loaded module in later tests.

    It also wraps a part of the DataLoader, and after a second import that wrapper would call itself without end.
    """
    iterator = torch.utils.data.dataloader._BaseDataLoaderIter
    for method in ("__init__", "_reset"):
        monkeypatch.setattr(iterator, method, getattr(iterator, method))
    yield
    for name in [name for name in sys.modules if name.partition(".")[0] == "speechbrain"]:
        del sys.modules[name]


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


class Ran(NamedTuple):
    operation: str
    backend: str
    direction: str


@pytest.fixture
def ran(monkeypatch):
    """The set of kernels that have run."""
    found = set()

    def record(method, direction):
        original = getattr(BoundKernel, method)

        def recorded(bound, *arguments, **keywords):
            found.add(Ran(bound.operation.name, "triton" if bound.takes_half else "cpu", direction))
            return original(bound, *arguments, **keywords)

        monkeypatch.setattr(BoundKernel, method, recorded)

    record("output", "forward")
    record("gradients", "backward")
    return found


@contextmanager
def on_triton(request):
    """Triton's kernels, on a GPU, in the emulator or in the interpreter. One must run, and none may be given up."""
    pytest.importorskip("triton")
    import interpreter
    from emulator.launching import compiled_kernels

    ran = request.getfixturevalue("ran")
    running = compiled_kernels(CAPABILITY) if CAPABILITY else interpreter.sped_up()
    with tn.use_backend("triton"), running, warnings.catch_warnings():
        warnings.filterwarnings("error", "torchnorm's Triton kernel")
        yield torch.device("cuda" if HAS_GPU else "cpu")
    assert any(kernel.backend == "triton" for kernel in ran)


@pytest.fixture
def capability():
    return CAPABILITY


@pytest.fixture
def triton_device(request):
    with on_triton(request) as device:
        yield device


@pytest.fixture(params=["fused", "plain"])
def path(request):
    """Run the test on the CPU's kernels, and on the plain definitions."""
    with tn.use_backend("plain" if request.param == "plain" else "auto"):
        yield request.param


@pytest.fixture(params=["fused", "plain", *([] if HAS_GPU else ["triton"])])
def every_path(request):
    """``path``, and also Triton's interpreter, for tests that are small enough for it."""
    with on_triton(request) if request.param == "triton" else tn.use_backend(request.param.replace("fused", "auto")):
        yield request.param


@pytest.fixture(params=["cpu", "cpu-plain", "triton", *(["cuda-plain"] if HAS_GPU else [])])
def device(request):
    device, _, backend = request.param.partition("-")
    if device == "triton":
        with on_triton(request) as device:
            yield device
    else:
        with tn.use_backend(backend or "auto"):
            yield torch.device(device)


def pytest_collection_finish(session):
    """Compilers and exporters make so many objects that Python would search all that is imported again and again."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


def parameters_of(item):
    return item.callspec.params if hasattr(item, "callspec") else {}


def pytest_itemcollected(item):
    if "triton_device" in item.fixturenames or parameters_of(item).get("device") in ("triton", "cuda-plain"):
        item.add_marker("on_gpu")


def pytest_collection_modifyitems(config, items):
    """The interpreter is slow, so by default it takes only enough of the layers to reach every kernel."""
    everything = HAS_GPU or os.environ.get("TORCHNORM_TEST_ALL_KERNELS")

    def is_wanted(item):
        if parameters_of(item).get("device") != "triton":
            return True
        if item.get_closest_marker("slow_in_interpreter") and not everything:
            return False
        from zoo import ON_TRITON, USUALLY_ON_TRITON  # late, because it fits layers

        return parameters_of(item)["name"] in (ON_TRITON if everything else USUALLY_ON_TRITON)

    items[:] = filter(is_wanted, items)
