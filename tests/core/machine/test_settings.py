"""Machines that are set up in other ways than a laptop."""

import errno
import gc
import os
import subprocess
import sys

import numba
import pytest

from sc_sproga.core.machine import compiled, memory


def run_python(code, **settings):
    return subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | settings,
        capture_output=True,
        text=True,
        timeout=600,
    )


@pytest.mark.parametrize(
    ("membership", "folder", "name"),
    [
        ("0::/slurm/job/step", "", "memory.max"),
        ("4:cpu,memory:/slurm/job/step\n0::/", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_tightest_limit_of_nested_control_groups(
    tmp_path, monkeypatch, membership, folder, name
):
    (tmp_path / "cgroup").write_text(membership)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    limit = memory.psutil.Process().memory_info().rss + 10**8
    for group, text in {
        "slurm": 10**15,
        "slurm/job": limit,
        "slurm/job/step": "max",
        "other": 1,
    }.items():
        (tmp_path / folder / group).mkdir(parents=True)
        (tmp_path / folder / group / name).write_text(f"{text}\n")
    assert memory.available() == pytest.approx(10**8, 0.2)


FORK = """
import multiprocessing, numba, numpy as np, sc_sproga
from sc_sproga.core.machine import threads
threads._WORK_PER_THREAD = 1000
sc_sproga.ConvexClustering().fit(np.random.default_rng(0).normal(size=(500, 50)))

@numba.njit(parallel=True)  # as Scanpy's kernels are
def total(values):
    return (values + 1).sum()

child = multiprocessing.get_context("fork").Process(target=total, args=(np.ones(1000),))
child.start()
child.join()
raise SystemExit(child.exitcode)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_can_use_numbas_threads():
    result = run_python(FORK)
    assert result.returncode == 0, result.stderr


def test_disabling_numba_is_named():
    result = run_python(
        "import sc_sproga; sc_sproga.solve([[0.], [1.]], [[0, 1], [1, 0]], 1)",
        NUMBA_DISABLE_JIT="1",
    )
    assert "RuntimeError: NUMBA_DISABLE_JIT is set" in result.stderr


def test_kernels_run_when_the_cache_disk_is_full(monkeypatch):
    attempts = []

    def full(*arguments):
        attempts.append(arguments)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", full)
    assert compiled.kernel(lambda x: 3 * x)(4) == 12
    assert attempts


def test_kernels_run_where_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])

    def double(x):
        return 2 * x

    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(double)
    assert compiled.kernel(double)(4) == 8


NESTED = """
from concurrent.futures import ThreadPoolExecutor
import anndata, numpy as np, sc_sproga
from sc_sproga.core.neighbors import search
from sc_sproga.core.machine import threads
threads._WORK_PER_THREAD, search.EXACT_SEARCH_LIMIT = 100, 100
X = np.random.default_rng(0).normal(size=(4000, 100)).astype(np.float32)
run = lambda _: sc_sproga.pp.neighbors(anndata.AnnData(X), use_rep="X", copy=True)
a, b = (adata.obsp["sproga_neighbors_unfiltered"] for adata in ThreadPoolExecutor(2).map(run, "ab"))
assert (a != b).nnz == 0
"""


def test_two_threads_whose_tasks_share_out_work_themselves():
    result = run_python(NESTED, NUMBA_NUM_THREADS="2")
    assert result.returncode == 0, result.stderr


USER = """
from sc_sproga.core.machine.compiled import kernel
from helper import constant

@kernel
def answer():
    return constant()
"""
HELPER = """
from sc_sproga.core.machine.compiled import inlined

@inlined
def constant():
    return {}
"""
FULL_DISK = """
from numba.core.caching import IndexDataCacheFile
def full(*_): raise OSError(28, "No space left on device")
IndexDataCacheFile._save_data = full
"""


def test_the_cache_never_runs_the_code_of_other_sources(tmp_path):
    def answer(before=""):
        code = f"{before}\nfrom user import answer\nprint(answer(), len(answer.stats.cache_hits))"
        result = run_python(code, PYTHONPATH=str(tmp_path), PYTHONDONTWRITEBYTECODE="1")
        return result.stdout.strip() or result.stderr

    (tmp_path / "user.py").write_text(USER)
    (tmp_path / "helper.py").write_text(HELPER.format(1))
    assert [answer(), answer()] == ["1 0", "1 1"]
    (tmp_path / "helper.py").write_text(HELPER.format(2))
    assert [answer(FULL_DISK), answer(), answer()] == ["2 0", "2 0", "2 1"]
    for path in tmp_path.rglob("*.nb[ic]"):
        path.write_bytes(path.read_bytes()[:40])
    assert [answer(), answer()] == ["2 0", "2 1"]


LIMITED = """
import psutil, resource
from sc_sproga.core.machine import memory
limit = psutil.Process().memory_info().vms + 10**9
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
memory.require(2e9, "Reading", "")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_the_limit_of_ulimit_and_how_to_overrule_the_check():
    assert "but 1.0 GB is available" in run_python(LIMITED).stderr
    assert run_python(LIMITED, SC_SPROGA_MEMORY_GB="3").returncode == 0


OUTLIVING = """
import threading, anndata, numpy as np
from sc_sproga import tl
from sc_sproga.core.machine import threads
threads._WORK_PER_THREAD = 1000

def work():
    threading.main_thread().join()
    adata = anndata.AnnData(np.random.default_rng(0).poisson(1, (500, 200)).astype("f") ** 0.5)
    tl.sproga(adata, n_clusters=3)
    print(adata.obs["sproga"].nunique())

threading.Thread(target=work).start()
"""


def test_a_thread_that_outlives_the_main_one():
    result = run_python(OUTLIVING, NUMBA_NUM_THREADS="2")
    assert result.stdout.strip() == "3", result.stderr


@pytest.mark.parametrize("is_running", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(is_running):
    doubled = compiled.kernel(lambda number: 2 * number)
    (gc.enable if is_running else gc.disable)()
    try:
        assert doubled(4) == 8
        assert gc.isenabled() == is_running
    finally:
        gc.enable()
