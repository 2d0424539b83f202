"""The cells and genes of `X` or a layer that a tool works on, and their statistics."""

import operator
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from types import EllipsisType
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import DTypeLike
from scipy import sparse

from ...core.genes import pca
from ...core.genes.blocks import Block, stack_rows
from ...core.genes.presence import count_pairs, without_strays
from ...core.genes.sparse_products import sparse_columns
from ...core.genes.sums import GeneSums, sum_genes
from ...core.genes.values import Values
from ...core.groups import inverse_permutation
from ...core.machine import memory
from ..slots import as_truth_values, check_anndata, lookup
from ..wording import listing
from . import storage

T = TypeVar("T")
GeneMask: TypeAlias = str | np.ndarray | pd.Series | list[bool] | EllipsisType | None

_GENES_PER_PASS = 2000
# The sums of so many batches × genes are held at once. A file is read again for each such part.
_MOST_SUMS, _MOST_SUMS_OF_A_FILE = 2_000_000, 10_000_000
# Above this width, Lanczos beats forming and decomposing the genes × genes matrix.
_WIDEST_SCATTER = 3000
# So many non-zeros of a cell take about the memory that the clustering needs for it afterwards.
_MOST_NONZEROS_READ_INTO_MEMORY = 200


@dataclass(frozen=True)
class Expression:
    """A lazy selection from a matrix: a mask of `cells`, and sorted indices of `genes`."""

    matrix: Any
    name: str
    cells: np.ndarray
    genes: np.ndarray
    batches: np.ndarray | None = None
    """A number for each of `cells`, if clusters are to be compared within batches."""

    @classmethod
    def of(cls, adata: AnnData, layer: str | None, cells: np.ndarray | None = None) -> Self:
        """All genes of `X` or a layer."""
        check_anndata(adata)
        cells = np.ones(adata.n_obs, bool) if cells is None else cells
        if cells.sum() < 2:
            raise ValueError(
                f"At least two cells are needed, not {cells.sum()}. Check earlier filters."
            )
        if adata.n_vars == 0:
            remedy = way_without_x(adata) if adata.X is None else "Check earlier filters."
            raise ValueError(f"adata has no genes. {remedy}")
        name = "adata.X" if layer is None else f"adata.layers[{layer!r}]"
        matrix = adata.X if layer is None else lookup(adata, "layers", layer, "layer")
        if matrix is None:
            raise ValueError(f"adata.X is None. {way_without_x(adata)}")
        if matrix.dtype.kind not in "biuf":
            raise TypeError(f"{name} must hold real numbers, not {matrix.dtype}.")
        if storage.in_memory(matrix):
            matrix = storage.as_block(matrix)
        elif storage.is_dask(matrix) and np.isnan(matrix.shape).any():  # as after a lazy filter
            matrix = matrix.copy().compute_chunk_sizes()
        return cls(matrix, name, cells, np.arange(adata.n_vars))

    @classmethod
    def of_matrix(cls, matrix: Any, name: str = "adata.X") -> Self:
        """All of a matrix that we have made ourselves."""
        matrix = storage.as_block(matrix) if storage.in_memory(matrix) else matrix
        return cls(matrix, name, np.ones(matrix.shape[0], bool), np.arange(matrix.shape[1]))

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.cells.sum()), len(self.genes)

    def only(self, genes: np.ndarray) -> Self:
        """The same cells, with the genes in a mask over the whole matrix."""
        return replace(self, genes=np.flatnonzero(genes))

    def sums(self, labels: np.ndarray) -> GeneSums:
        """The genes' sums by cluster, without the offsets of any `batches`."""
        return self.within_batches(self.plain_sums(labels), labels)

    def within_batches(self, sums: GeneSums, labels: np.ndarray) -> GeneSums:
        if self.batches is None or not self.batches.any():
            return sums
        batches = without_strays(labels, self.batches)
        counts = count_pairs(labels, batches, int(batches.max()) + 1)
        return sums.within_batches(counts, (some.sums for some in self.sums_in_parts(batches)))

    def plain_sums(self, labels: np.ndarray, *factors: np.ndarray, **options: Any) -> GeneSums:
        """One pass of `sum_genes`, which also checks that the values are finite."""
        function = partial(sum_genes, n_groups=int(labels.max()) + 1, **options)
        size = _GENES_PER_PASS if storage.is_split_by_genes(self.matrix) else len(self.genes)
        parts = (
            replace(self, genes=self.genes[first : first + size])
            for first in range(0, len(self.genes), size)
        )
        sums = reduce(
            GeneSums.beside,
            (part._fold(function, GeneSums.plus, labels, *factors) for part in parts),
        )
        self.check_finite(sums.finite)
        return sums

    def sums_in_parts(
        self, batches: np.ndarray, *factors: np.ndarray, **options: Any
    ) -> Iterator[GeneSums]:
        """`plain_sums` for a few batches at a time, so that memory does not grow with them."""
        most = _MOST_SUMS if storage.in_memory(self.matrix) else _MOST_SUMS_OF_A_FILE
        size = max(1, most // len(self.genes))
        for first in range(0, int(batches.max()) + 1, size):
            is_in_part = (first <= batches) & (batches < first + size)
            yield self.plain_sums(np.where(is_in_part, batches - first, -1), *factors, **options)

    def check_finite(self, is_finite: bool) -> None:
        if not is_finite:
            raise ValueError(
                f"{self.name} contains NaN or infinite values. Remove or impute them; they often "
                "come from normalising empty cells or scaling constant genes."
            )

    def per_cell(self, function: Callable[..., np.ndarray]) -> np.ndarray:
        """One pass that stacks `function(block, columns)`, which has a row for each cell."""
        return self._stacked(function)

    @cached_property
    def overall(self) -> GeneSums:
        """The sums with all cells in one group, and out of core a description of the matrix."""
        labels = np.zeros(self.shape[0], np.int64)
        return self.plain_sums(labels, describe=not storage.in_memory(self.matrix))

    @cached_property
    def values(self) -> Values | None:
        """A description of the whole matrix. Out of core, that pass also makes the sums."""
        if not storage.in_memory(self.matrix):
            return self.overall.values
        return replace(self, genes=np.arange(self.matrix.shape[1])).values_of_genes()

    def values_of_genes(self) -> Values:
        """A description of `genes` alone, by a pass of its own."""
        values = self._fold(_describe, Values.plus)
        self.check_finite(bool(np.isfinite(values.total)))
        return values

    def dense(self) -> np.ndarray:
        return self.per_cell(pca.densify)

    def principal_components(self, count: int) -> np.ndarray:
        """The cells on `count` axes; on the genes themselves if there are no more than that."""
        n_cells, n_genes = self.shape
        if n_genes <= count:
            return self.dense()
        if not self.overall.total_scatter.any():
            return np.zeros((n_cells, 1))
        return self.projected(*self.principal_axes(count))

    def principal_axes(self, count: int, tol: float = 0) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the cells, and their leading axes as columns."""
        n_cells, n_genes = self.shape
        mean, count = self.overall.mean, min(count, n_cells - 1)
        if not self.overall.total_scatter.any():
            return mean, np.eye(n_genes, count)
        if storage.in_memory(self.matrix) and n_genes > max(_WIDEST_SCATTER, 2 * count):
            return mean, self._stacked(
                partial(pca.axes_by_lanczos, mean=mean, count=count, tol=tol)
            )
        remedy = "Pass fewer genes in mask_var, or an embedding in use_rep."
        memory.require(6 * 8 * n_genes**2, f"A PCA of {n_genes:,} genes", remedy)
        scatter: np.ndarray = self._fold(partial(pca.scatter_matrix, mean=mean), operator.add)
        return mean, pca.axes_of_scatter(scatter, count, tol)

    def projected(self, mean: np.ndarray, axes: np.ndarray, dtype: DTypeLike = float) -> np.ndarray:
        return self.per_cell(partial(pca.project, mean=mean, axes=axes, dtype=dtype))

    def compacted(self) -> Self:
        """The same values in a sparse matrix of their own, where that spares later passes work."""
        if sparse.issparse(self.matrix):
            pays = self.shape != self.matrix.shape
        else:
            per_cell, values = self.overall.n_positive.sum() / self.shape[0], self.values
            is_sparse = values and values.lowest >= 0 and pca.is_sparse(per_cell, len(self.genes))
            pays = bool(is_sparse and per_cell <= _MOST_NONZEROS_READ_INTO_MEMORY)
        return self.of_matrix(self._stacked(sparse_columns), self.name) if pays else self

    def sample(self, cells: np.ndarray) -> Self:
        """Some cells by their number among `self.cells`, in memory and in the order given."""
        is_wanted = np.zeros(self.shape[0], bool)
        is_wanted[cells] = True
        rows = self._stacked(_rows_and_columns, is_wanted)
        return self.of_matrix(rows[inverse_permutation(np.argsort(cells))], self.name)

    def _stacked(self, function: Callable[..., Block], *per_cell: np.ndarray) -> Any:
        listed: Callable[..., list[Block]] = partial(_listed, function)
        return stack_rows(self._fold(listed, operator.add, *per_cell))

    def _fold(
        self, function: Callable[..., T], combine: Callable[[T, T], T], *per_cell: np.ndarray
    ) -> T:
        return storage.fold(
            self.matrix, self.name, self.cells, self.genes, function, combine, *per_cell
        )


def holding(matrix: Any, var: pd.DataFrame | None = None) -> AnnData:
    """An object with a layer or `raw` as its `X`. Names that repeat were pointed out before."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*names are not unique")
        return AnnData(matrix, var=var)


def way_without_x(adata: AnnData) -> str:
    """The remedy for an object that has its values in a layer, or only an embedding."""
    if layers := [name for name in adata.layers if name is not None]:
        return f"Name the layer that holds the expression values, or make it X: {listing(layers)}."
    if not len(adata.obsm):
        return "It has no layers or embeddings either; check that it is the right object."
    widest = max(adata.obsm, key=lambda key: np.prod(np.shape(adata.obsm[key])))
    return (
        f"To cluster the embedding obsm[{widest!r}] alone, make it the matrix: "
        f"anndata.AnnData(adata.obsm[{widest!r}], obs=adata.obs)."
    )


def _describe(block: Block, genes: np.ndarray) -> Values:
    return Values.of(block if len(genes) == block.shape[1] else block[:, genes])


def gene_names(adata: AnnData, column: str | None) -> np.ndarray:
    """The names in a column of `var`, and `var_names` wherever that has none."""
    identifiers = np.asarray(adata.var_names, dtype=object)
    if column is None:
        return identifiers
    names = np.asarray(lookup(adata, "var", column, "gene_symbols"), dtype=object)
    return np.where(pd.isna(names), identifiers, names)


def columns_of_genes(names: np.ndarray, wanted: Sequence[str], symbols: str | None) -> list[int]:
    """Where the genes that the user asks for first stand among the `gene_names`."""
    if missing := [gene for gene in wanted if gene not in names]:
        source = "var_names" if symbols is None else f"var[{symbols!r}]"
        raise KeyError(
            f"genes: {missing} are not in adata.{source}. Check their spelling, or name the "
            "column of adata.var that has them in gene_symbols."
        )
    return [int(np.argmax(names == gene)) for gene in wanted]


def gene_mask(adata: AnnData, mask_var: Any) -> np.ndarray:
    """True or False for each gene, from a column of `var` or from the values themselves."""
    values = lookup(adata, "var", mask_var, "mask_var") if isinstance(mask_var, str) else mask_var
    mask = as_truth_values(np.asarray(values))
    if mask.shape != (adata.n_vars,) or pd.api.types.infer_dtype(mask, skipna=False) != "boolean":
        raise ValueError(
            f"{_source_of(mask_var)} must hold True or False for each of the {adata.n_vars} genes, "
            f"but holds {mask.dtype} in shape {mask.shape}. Fix it, or pass mask_var=None for all "
            "genes."
        )
    return mask.astype(bool)


def chosen_genes(adata: AnnData, mask_var: Any) -> np.ndarray:
    """`gene_mask`, where at least one gene is needed."""
    if not (mask := gene_mask(adata, mask_var)).any():
        raise ValueError(
            f"{_source_of(mask_var)} leaves no genes. Pass mask_var=None for all genes."
        )
    return mask


def _source_of(mask_var: Any) -> str:
    return f"adata.var[{mask_var!r}]" if isinstance(mask_var, str) else "mask_var"


def _listed(function: Callable[..., T], *arguments: Any) -> list[T]:
    return [function(*arguments)]


def _rows_and_columns(block: Block, genes: np.ndarray, is_wanted: np.ndarray) -> Block:
    rows = block[is_wanted]
    return rows if len(genes) == block.shape[1] else rows[:, genes]
