"""Clustering one lineage of a result again, on genes and PCs of its own."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._adata.batches import Batches
from .._adata.matrix import storage
from .._adata.matrix.expression import Expression
from .._adata.wording import listing
from ..core.clustering import Clustering, Request, cluster, cut_as_requested
from ..core.cuts.populations import cut_automatically
from ..core.cuts.pruning import cut_tree, outline
from ..core.fusion import Fusion
from ..core.genes import lineage
from ..core.genes.blocks import Block
from ..core.genes.selection import top
from ..core.machine.progress import track
from ..core.thresholds import LEAST_DIP_IN_LINEAGE
from ..core.tree.building import default_min_size
from .geometry import Geometry
from .hierarchy import Division
from .left_out import Source
from .read import StoredResult
from .schema import LevelRecord

# The axes come from an even sample of the cells. With very many features it is smaller.
_MOST_SAMPLED, _LEAST_SAMPLED, _MOST_VALUES = 10_000, 5_000, 4e8
# Of the genes that best tell a lineage's subtypes apart, so many may be named in the tree.
_N_TELLING_GENES = 100
# With n_clusters, a part that stands apart needs a tenth of an even share of the cells, or 100
# cells. A gradient is cut into parts of about a third of an even share, or more.
_LEAST_SHARE_APART, _MANY_CELLS, _LEAST_SHARE_IN_GRADIENT = 0.1, 100, 1 / 3


class Outcome(NamedTuple):
    division: Division
    attached: np.ndarray


@dataclass(frozen=True)
class Subclusterer:
    """Divides lineages of one result, all on the same values and batches."""

    stored: StoredResult
    source: Source
    batch_columns: list[str]

    @cached_property
    def _places(self) -> np.ndarray:
        """Each cell's place in the run's tree, which owes nothing to the order of the cells."""
        places = np.full(len(self.stored.cells), -1)
        places[self.stored.cells] = self.stored.tree.positions
        return places

    @cached_property
    def _populations(self) -> np.ndarray:
        """The present clusters, kept apart wherever the run's own cut did so before any merging."""
        stored, params = self.stored, self.stored.params
        codes = stored.labels.codes.astype(np.int64)
        if params.lam is None and any(
            edit.kind in ("name", "merge", "hand") for edit in stored.edits
        ):
            geometry = Geometry(stored)
            request = Request.checked(params.resolution, params.n_clusters, None, None)
            count = request.n_clusters and min(request.n_clusters, geometry.tree.n_distinct)
            of_run = cut_as_requested(geometry.tree, request._replace(n_clusters=count), geometry)
            codes[stored.cells] += (codes.max() + 1) * of_run.labels
        return codes

    def divide(
        self, lineages: list[tuple[list[str], np.ndarray]], request: Request
    ) -> list[Outcome]:
        """Divide the lineages that have parts. Each is its clusters' names and a mask of cells."""
        outcomes = []
        with track("dividing lineages") as report:
            for done, (names, cells) in enumerate(lineages, 1):
                if (embedding := self._embed(cells)) is not None:
                    result = _cluster(names, embedding, request)
                    if result.partition.labels.any():
                        division = self._division(names, cells, embedding, result, request)
                        outcomes.append(Outcome(division, result.partition.attached))
                report(done / len(lineages))
        return outcomes

    def _embed(self, cells: np.ndarray) -> np.ndarray | None:
        stored, order = self.stored, np.argsort(self._places[cells])
        expression = replace(self.source.expression, cells=cells)
        batches = Batches.of(stored.adata, self.batch_columns, cells, "batch_key").codes
        covariates = self.source.covariates[cells]
        populations = self._populations[cells] if batches.any() else stored.labels.codes[cells]
        populations = populations.astype(np.int64)

        size = np.clip(_MOST_VALUES / len(expression.genes), _LEAST_SAMPLED, _MOST_SAMPLED)
        sample = order[:: int(np.ceil(len(order) / size))]
        rows, n_genes = _read_rows(expression, np.flatnonzero(cells)[sample])
        if len(common := lineage.common_genes(rows)) < 2:
            return None
        rows = rows[:, common]
        nuisance = lineage.Nuisance.of(
            populations[sample], batches[sample], n_genes, covariates[sample]
        )
        axes = np.ascontiguousarray(lineage.leading_axes(rows, nuisance))
        if len(sample) < len(order):
            function = partial(_scores_and_counts, genes=common, axes=axes)
            found = expression.per_cell(function)[order]
            scores = found[:, :-1]
            nuisance = lineage.Nuisance.of(
                populations[order], batches[order], found[:, -1], covariates[order]
            )
        else:
            scores = lineage.scores_of(rows, np.arange(len(common)), axes=axes)
        embedding = np.zeros((len(order), lineage.N_PCS), np.float32)
        embedding[order, : axes.shape[1]] = nuisance.removed_from_scores(scores)
        return embedding

    def telling_genes(self, divisions: list[Division]) -> np.ndarray:
        """A mask over `var` of the genes that best set the parts of each division apart."""
        genes = [np.empty(0, np.int64)]
        for division in divisions:
            labels = np.full(len(division.cells), -1)
            labels[division.cells] = division.parts
            # A mask spares reading a file's other cells, but would copy a matrix in memory.
            is_in_memory = storage.in_memory(self.source.expression.matrix)
            cells = self.source.expression.cells if is_in_memory else division.cells
            sums = replace(self.source.expression, cells=cells).plain_sums(labels[cells])
            genes.append(top(sums.between_scatter, _N_TELLING_GENES))
        adata, columns = self.stored.adata, self.source.expression.genes[np.concatenate(genes)]
        if self.source.expression.matrix.shape[1] == adata.n_vars:
            return np.isin(np.arange(adata.n_vars), columns)
        return np.asarray(adata.var_names.astype(object).isin(adata.raw.var_names[columns]))

    def _division(
        self,
        names: list[str],
        cells: np.ndarray,
        embedding: np.ndarray,
        result: Clustering,
        request: Request,
    ) -> Division:
        tree, parts = result.hierarchy.tree, result.partition.labels
        shape = outline(tree, parts)
        record = LevelRecord(
            np.array(names, object),
            shape.order,
            shape.ranks,
            request.resolution,
            request.n_clusters,
            batch_key=self.batch_columns,
            n_covariates=self.source.covariates.shape[1],
        )
        pieces = cut_tree(tree, 1.0, None).labels
        return Division(record, cells, parts, pieces, tree.positions, embedding)


def _cluster(names: list[str], embedding: np.ndarray, request: Request) -> Clustering:
    """Cluster a lineage. A few odd cells join their neighbours, and use up none of `n_clusters`."""

    def fused(min_size: int | None) -> Fusion:
        fusion = Fusion.of(embedding, min_size=min_size)
        fusion.least_dip = LEAST_DIP_IN_LINEAGE
        if (request.n_clusters or 0) > (most := len(fusion.mass)):
            raise ValueError(
                f"{listing(names)} has only {most:,} distinct cells. Lower n_clusters."
            )
        return fusion

    if request.n_clusters is None or request.min_size is not None:
        return cluster(fused(request.min_size), request)
    even_share, usual = len(embedding) / request.n_clusters, default_min_size(len(embedding))
    fusion = fused(max(min(int(_LEAST_SHARE_APART * even_share), _MANY_CELLS), usual))
    result, least = cluster(fusion, request), int(_LEAST_SHARE_IN_GRADIENT * even_share)
    if np.bincount(result.partition.labels).min() >= least or least <= fusion.min_size:
        return result
    stands_apart = cut_automatically(result.hierarchy.tree, fusion.cloud).labels.any()
    return result if stands_apart else cluster(fused(least), request)


def _read_rows(expression: Expression, cells: np.ndarray) -> tuple[sparse.csr_matrix, np.ndarray]:
    """The rows of `cells` in that order, and how many genes are on in each."""
    mask = np.isin(np.arange(len(expression.cells)), cells)
    rows = storage.fold(
        expression.matrix, expression.name, mask, expression.genes, lineage.sparse_rows, _stack
    )
    expression.check_finite(bool(np.isfinite(rows.data).all()))
    rows = rows[np.argsort(np.argsort(cells))]
    return rows, lineage.count_genes_on(rows, np.arange(rows.shape[1]))


def _stack(upper: sparse.csr_matrix, lower: sparse.csr_matrix) -> sparse.csr_matrix:
    return sparse.vstack([upper, lower], "csr")


def _scores_and_counts(
    block: Block, allowed: np.ndarray, *, genes: np.ndarray, axes: np.ndarray
) -> np.ndarray:
    """`genes` are places among the `allowed` columns."""
    scores = lineage.scores_of(block, allowed[genes], axes=axes)
    return np.column_stack([scores, lineage.count_genes_on(block, allowed)])
