"""Stacking several samples into one AnnData, without holding any matrix twice in memory."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from ..._adata.slots import free_name
from ..._adata.wording import listing, option
from ...core.machine import memory
from ..containers.repair import repair
from .genes import SharedGenes

SAMPLE, BARCODE = "sample", "barcode"


def join_samples(
    samples: dict[str, AnnData],
    titles: dict[str, str],
    genes: SharedGenes,
    column: str,
    embedding: str | None,
    notes: list[str],
) -> AnnData:
    """Stack the samples' cells, and put each cell's sample in `obs[column]`.

    `samples` is emptied, to free memory. `embedding` is a key of `obsm` to keep, and `titles` are
    what errors call the samples.
    """
    var, columns, _ = genes
    obs = _joined_obs(samples, column, notes)
    obsm = _joined_measurements(samples, obs.index)
    if embedding is not None:
        obsm[embedding] = _joined_embedding(samples, titles, embedding)
    first = next(iter(samples.values()))
    layers = [key for key in first.layers if key and all(key in a.layers for a in samples.values())]
    del first
    left_out = {
        f"{attribute}[{key!r}]"
        for adata in samples.values()
        for attribute, kept in (("layers", layers), ("obsm", obsm), ("obsp", ()))
        for key in getattr(adata, attribute)
        if key and key not in kept
    } | {"raw" for adata in samples.values() if adata.raw is not None}
    if left_out:
        notes.append(f"Left out what belongs to single inputs: {listing(sorted(left_out))}.")

    matrices = {
        key: [a.layers[key] if key else a.X for a in samples.values()] for key in ("", *layers)
    }
    samples.clear()
    stacked = {key: _stacked(parts, columns) for key, parts in matrices.items()}
    adata = AnnData(stacked.pop(""), obs, var, obsm=obsm, layers=stacked)
    repair(adata, notes)
    return adata


def name_samples(obs: pd.DataFrame, column: str, names: pd.Categorical, notes: list[str]) -> None:
    if column in obs:
        new = free_name(f"{column}_input", obs)
        obs.columns = obs.rename(columns={column: new}).columns
        notes.append(f"Moved the inputs' own obs[{column!r}] to {new!r}.")
    obs[column] = names


def _joined_obs(samples: dict[str, AnnData], column: str, notes: list[str]) -> pd.DataFrame:
    obs = pd.concat([adata.obs for adata in samples.values()], ignore_index=True)
    barcodes = np.concatenate([np.asarray(adata.obs_names, object) for adata in samples.values()])
    codes = np.repeat(np.arange(len(samples)), [adata.n_obs for adata in samples.values()])
    name_samples(obs, column, pd.Categorical.from_codes(codes, list(samples)), notes)
    own = obs[BARCODE].astype(object) if BARCODE in obs else pd.Series(None, obs.index, object)
    obs[BARCODE] = own.where(own.notna(), barcodes)
    names = np.array([f"{name}_" for name in samples], object)[codes] + barcodes
    return obs.set_axis(make_index_unique(pd.Index(names)))


def _joined_measurements(samples: dict[str, AnnData], cells: pd.Index) -> dict[str, Any]:
    """Stack the spatial positions and tables of `obsm`. Unlike PCs, they compare across samples."""
    found = {}
    for key in next(iter(samples.values())).obsm:
        parts = [adata.obsm.get(key) for adata in samples.values()]
        if len({(type(part), np.shape(part)[1:]) for part in parts}) > 1:
            continue
        if isinstance(parts[0], pd.DataFrame) and not key.startswith("X_"):
            found[key] = pd.concat(parts).set_axis(cells)
        elif isinstance(parts[0], np.ndarray) and "spatial" in key.lower():
            found[key] = np.concatenate(parts)
    return found


def _joined_embedding(samples: dict[str, AnnData], titles: dict[str, str], key: str) -> np.ndarray:
    parts = []
    for name, adata in samples.items():
        parts.append(np.asarray(adata.obsm.get(key, np.empty(0))))
        if parts[-1].ndim != 2 or parts[-1].shape[1] != parts[0].shape[-1]:
            raise ValueError(
                f"{option('use_rep', key)} needs that embedding, of one width, in every input, but "
                f"{titles[name]} lacks it. Leave it out to compute PCs of the whole study."
            )
    return np.concatenate(parts)


def _stacked(parts: list[Any], columns: list[np.ndarray]) -> Any:
    """Stack the matrices, and free each once it is copied. Unwritten pages take no memory."""
    ends = np.cumsum([0, *(part.shape[0] for part in parts)])
    shape, dtype = (ends[-1], len(columns[0])), np.result_type(*(part.dtype for part in parts))
    if not any(map(sparse.issparse, parts)):
        dense = np.empty(shape, dtype)
        for place in reversed(range(len(parts))):
            dense[ends[place] : ends[place + 1]] = np.asarray(parts.pop())[:, columns[place]]
            memory.hand_back()
        return dense

    for place, genes in enumerate(columns):
        part = sparse.csr_matrix(parts[place])
        is_whole = len(genes) == part.shape[1] and (np.diff(genes) > 0).all()
        parts[place] = part if is_whole else part[:, genes].sorted_indices()
    del part
    starts = np.cumsum([0, *(part.nnz for part in parts)])
    index_type = np.int32 if starts[-1] < 2**31 else np.int64
    data, indices = np.empty(starts[-1], dtype), np.empty(starts[-1], index_type)
    indptr = np.zeros(shape[0] + 1, index_type)
    for place in reversed(range(len(parts))):  # the allocator returns its latest memory first
        part, entries = parts.pop(), slice(starts[place], starts[place + 1])
        data[entries], indices[entries] = part.data, part.indices
        indptr[ends[place] + 1 : ends[place + 1] + 1] = starts[place] + part.indptr[1:]
        del part
        memory.hand_back()
    return sparse.csr_matrix((data, indices, indptr), shape)
