"""Compiling the CPU's kernels: their cache, what can go wrong, and what is left in the process."""

import dataclasses
import errno
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from kit import assert_close, python

import torchnorm as tn
from torchnorm._ops import fallback, operation
from torchnorm._ops.cpu import cache, cmvn
from torchnorm._ops.cpu.compiler import loop
from torchnorm.cli import main


def double(values):
    values[0] *= 2


def is_loaded_from_disk():
    """It runs a loop as a new process would."""
    values = np.ones(1)
    (fresh := loop(double))(values)
    assert values[0] == 2
    return bool(fresh.stats.cache_hits)


def no_space(*arguments):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.fixture
def own_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "used_folders", set())
    return tmp_path


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:900] + bytes([b[900] ^ 1]) + b[901:]]
)
def test_a_damaged_cache_is_rebuilt(damage, own_folder):
    assert [is_loaded_from_disk() for _ in range(2)] == [False, True]
    (path,) = own_folder.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    assert [is_loaded_from_disk() for _ in range(2)] == [False, True]


def test_a_full_or_unwritable_cache_is_done_without_and_still_read(own_folder, monkeypatch):
    with monkeypatch.context() as full:
        full.setattr(os, "replace", no_space)
        assert [is_loaded_from_disk() for _ in range(2)] == [False, False]
    assert not [path for path in own_folder.rglob("*") if path.is_file()]
    is_loaded_from_disk()
    monkeypatch.setattr(cache, "renamed_when_whole", no_space)
    assert is_loaded_from_disk()


def test_the_users_folder_serves_where_the_packages_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "cpu").touch()
    cache._digest_of_sources()
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "_OPS", tmp_path)
    assert [is_loaded_from_disk() for _ in range(2)] == [False, True]


def test_other_caches_name_the_variable_that_moves_them(tmp_path, monkeypatch):
    tn.io.write_audio(tmp_path / "a.wav", 0.1 * torch.randn(800), 8000)
    monkeypatch.setenv("TORCHNORM_CACHE", str(tmp_path / "a.wav"))
    with pytest.raises(OSError, match="set TORCHNORM_CACHE"):
        tn.SoundBank(tmp_path / "a.wav", 8000)


def test_the_cache_follows_the_kernels_sources_and_only_those(tmp_path):
    package = tmp_path / "torchnorm"
    shutil.copytree(Path(tn.__file__).parent, package, ignore=shutil.ignore_patterns("*.nb?"))
    script = """
import sys, torch, torchnorm
layer = torchnorm.CMVN(norm_vars=False)
assert not {"numba", "torchaudio"} & set(sys.modules)
y = layer(torch.tensor([[1.0], [3.0]]))
print(float(y[1, 0]), len(torchnorm._ops.cpu.cmvn._normalize.stats.cache_hits))
"""

    def after_changing(name, old, new):
        (package / name).write_text((package / name).read_text().replace(old, new))
        return python(script, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache")).stdout.split()

    assert after_changing("_core/batch.py", "", "") == ["1.0", "0"]
    assert after_changing("_core/batch.py", "# far above", "# well above") == ["1.0", "1"]
    value, hits = after_changing("_ops/cpu/lanes.py", "builder.fsub(a, b,", "builder.fadd(a, b,")
    assert value != "1.0" and hits == "0"


def test_the_cache_follows_every_number_that_a_kernel_imports(monkeypatch):
    source = "".join(path.read_text("utf-8") for path in Path(cache.__file__).parent.glob("*.py"))
    imported = re.findall(r"from \.\.\.(\S+) import ([A-Z_]{3,})\b", source)
    assert ("_core.batch", "SUSPICIOUS_PEAK") in imported
    before = cache._digest_of_sources.__wrapped__()
    for module, name in set(imported):
        with monkeypatch.context() as patches:
            patches.setattr(f"torchnorm.{module}.{name}", 0.123)
            assert cache._digest_of_sources.__wrapped__() != before


def fails(*arguments):
    raise RuntimeError("LLVM gave up\nat length")


@pytest.mark.parametrize("part", ["import", "forward", "backward"])
def test_a_kernel_that_fails_warns_once_and_is_replaced(part, monkeypatch, ran):
    monkeypatch.setattr(fallback, "given_up", set())
    if part == "import":
        monkeypatch.setattr(operation.CPU, "cmvn", None)
    else:
        monkeypatch.setattr(cmvn, "KERNEL", dataclasses.replace(cmvn.KERNEL, **{part: fails}))
    monkeypatch.setattr(operation.CPU, "heq", None)
    x = torch.randn(20, 3, requires_grad=True)
    weights = torch.randn_like(x)
    expected = (x - x.mean(0)) / x.std(0, correction=0)
    with pytest.warns(RuntimeWarning, match="CPU kernel for cmvn fails") as caught:
        for _ in range(2):
            y = tn.CMVN()(x)
            assert_close(y, expected, 1e-5)
            assert_close(*(torch.autograd.grad(z, x, weights, retain_graph=True)[0] for z in (y, expected)), 1e-5)
        tn.HEQ()(x.detach())
    assert len(caught) == 1 and fallback.given_up == {"cmvn", "whole_heq"}
    tn.ARMA()(x)
    assert ("linear_filter", "cpu", "forward") in ran


DISTURBED = """
import os, signal, sys, threading, time, warnings, torch, torchnorm
from torchnorm._ops import compiling
warnings.simplefilter("error", RuntimeWarning)
compiling._PATIENCE = 0.05
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts with it ignored
x = torch.tensor([[1.0], [3.0]])
def once(condition, action):
    while not condition():
        time.sleep(0.001)
    action()
for module in ("numba", "numba.np.arraymath"):  # while numba is imported, and while it sets itself up
    arguments = (lambda: module in sys.modules, lambda: os.kill(os.getpid(), signal.SIGINT))
    try:
        threading.Thread(target=once, args=arguments).start()
        torchnorm.CMVN()(x)
        time.sleep(5)
    except KeyboardInterrupt:
        print("interrupted", flush=True)
assert any(thread.name == "torchnorm-compiler" for thread in threading.enumerate())
if os.fork() == 0:
    signal.alarm(100)
    inherited = len(torchnorm._ops.cpu.cmvn._normalize.overloads)  # 1 if the fork has waited
    print(torchnorm.CMVN()(x.double()).flatten().tolist(), inherited, flush=True)
    os._exit(0)
os.wait()
print(torchnorm.CMVN()(x).flatten().tolist(), len(torchnorm._ops.cpu.cmvn._normalize.overloads))
"""


def test_ctrl_c_and_a_fork_during_a_compilation_are_survived_and_the_wait_is_announced(tmp_path):
    done = python(DISTURBED, NUMBA_CACHE_DIR=str(tmp_path))
    assert done.stdout.splitlines() == ["interrupted", "interrupted", "[-1.0, 1.0] 1", "[-1.0, 1.0] 1"], done.stderr
    assert done.stderr.count("compiling the CPU kernels") == 1


def test_the_command_compiles_every_loop():
    script = """
import pkgutil, importlib, numba, torchnorm.cli, torchnorm._ops.cpu as cpu
assert torchnorm.cli.main(["compile"]) == 0
modules = [importlib.import_module(each.name) for each in pkgutil.iter_modules(cpu.__path__, cpu.__name__ + ".")]
loops = [value for module in modules for value in vars(module).values() if numba.extending.is_jitted(value)]
loops = [each for each in loops if each.targetoptions.get("nogil")]  # the others are their helpers
is_called_by_a_loop = ("_filter_inside", "_measure_snr", "_blend")
print(len(loops), [each.__name__ for each in loops if not each.overloads and each.__name__ not in is_called_by_a_loop])
"""
    done = python(script)
    count, _, missed = done.stdout.strip().partition(" ")
    assert int(count) > 30 and missed == "[]" and "the CPU kernels are in" in done.stderr


def test_the_command_fails_where_it_has_no_effect(monkeypatch, capsys):
    with tn.use_backend("plain"):
        assert main(["compile"]) == 1
    monkeypatch.setattr(cache, "used_folders", {None})
    assert main(["compile"]) == 1
    errors = capsys.readouterr().err
    assert "not in use" in errors and "set NUMBA_CACHE_DIR" in errors


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="it counts threads as Linux shows them")
def test_using_the_layers_leaves_the_process_alone():
    script = """
import gc, os, torch, torchnorm
from multiprocessing.reduction import ForkingPickler
from torch.optim.optimizer import _global_optimizer_pre_hooks
torchnorm.SpecAugment()(torchnorm.CMVN()(torch.randn(8, 1000, 80)))
print(torch.Generator in ForkingPickler._extra_reducers, len(_global_optimizer_pre_hooks), gc.isenabled(), flush=True)
if os.fork() == 0:
    print(len(os.listdir("/proc/self/task")), torch.get_num_threads(), flush=True)
    os._exit(0)
os.wait()
ours, other = torch.Generator(), torch.Generator()
layer = torchnorm.SpecAugment(generator=ours)
print([b"torchnorm" in bytes(ForkingPickler.dumps(each)) for each in (ours, other)])
"""
    assert python(script, OMP_NUM_THREADS="2").stdout.splitlines() == ["False 0 True", "1 2", "[True, False]"]
