"""No order of ties reaches a result. NumPy's default sort has another on each kind of processor."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from helpers import embedded, labels, make_counts, quiet
from sc_sproga import datasets, get, pp, tl
from sc_sproga.core.graph.adjacency import Adjacency
from sc_sproga.core.graph.memory_order import order_by_graph
from sc_sproga.core.groups import stable_order


def answers():
    """Clusters that overlap, a lattice on which all lengths tie, and batches of counts."""
    lattice = embedded(np.random.default_rng(0).integers(9, size=(1500, 4)))
    lattice.X = lattice.X - 0.5
    counts = make_counts((150, 120, 90), n_genes=300)
    counts.obs["batch"] = np.arange(360) % 3
    pp.prepare(counts, n_top_genes=100, batch_key="batch")
    found = []
    for adata in (datasets.simulate(2, 2), datasets.simulate(2, 13), lattice, counts):
        with quiet():  # the lattice is one cluster
            tl.sproga(adata, "auto", batch_key="batch" if adata is counts else None)
        found += [labels(adata).tolist(), adata.obsm["sproga_tree"][:, 0].tolist()]
        for cut in ({"resolution": 3}, {"n_clusters": 40}):
            tl.cut(adata, **cut)
            found.append(labels(adata).tolist())
    return [*found, get.markers(counts)["gene"].tolist()]


@pytest.fixture(scope="module")
def expected():
    return answers()


def with_ties(reverse):
    argsort = np.argsort

    def replacement(keys, axis=-1, kind=None, **options):
        if kind in ("stable", "mergesort") or options.get("stable") or not reverse:
            return argsort(keys, axis, "stable")
        return np.shape(keys)[axis] - 1 - argsort(np.flip(keys, axis), axis, "stable")

    return replacement


@pytest.mark.parametrize("reverse", [False, True])
def test_the_ties_of_the_default_sort(expected, monkeypatch, reverse):
    monkeypatch.setattr(np, "argsort", with_ties(reverse))
    assert np.argsort([1, 0, 1]).tolist() == ([1, 2, 0] if reverse else [1, 0, 2])
    assert answers() == expected


def test_without_the_instructions_of_avx512(expected):
    from numpy._core._multiarray_umath import __cpu_dispatch__, __cpu_features__

    wide = [name for name in __cpu_dispatch__ if name.startswith(("X86_V4", "AVX512"))]
    if not any(__cpu_features__[name] for name in wide):
        pytest.skip("this processor has no AVX-512 to turn off")
    result = subprocess.run(
        [
            sys.executable,
            "-c",
            "import json, test_any_processor as t; print(json.dumps(t.answers()))",
        ],
        env=os.environ | {"NPY_DISABLE_CPU_FEATURES": " ".join(wide)},
        cwd=Path(__file__).parent,
        capture_output=True,
    )
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout) == expected


@pytest.mark.parametrize("kind", ["tied", "signs and zeros", "last bits", "large whole numbers"])
def test_the_fast_stable_sort(kind):
    rng = np.random.default_rng(0)
    keys = {
        "tied": rng.integers(3000, size=50_000).astype(float),
        "signs and zeros": rng.choice([-np.inf, -2.5, -1e-320, -0.0, 0.0, 1e-320, 3, np.inf], 5000),
        "last bits": rng.choice([-1, 1], 5000) * (1 + 1e-15 * rng.integers(9000, size=5000)),
        "large whole numbers": np.uint64(2**63) + rng.integers(9000, size=5000, dtype=np.uint64),
    }[kind]
    assert (stable_order(keys) == np.argsort(keys, kind="stable")).all()


def test_the_numbering_is_scipys_with_a_stable_sort(monkeypatch):
    upper = sparse.triu(sparse.random(400, 400, 0.008, random_state=0), 1)
    matrix = sparse.csr_matrix(upper + upper.T).sorted_indices()
    monkeypatch.setattr(np, "argsort", with_ties(reverse=False))
    expected = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    assert order_by_graph(Adjacency.of(matrix)).tolist() == expected.tolist()
