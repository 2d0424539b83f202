"""What the user had left out of a run, so that `tl.subcluster` does not bring it back."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.features import LEAST_GENES, gene_expression, receptor_segments
from .._adata.inputs.embeddings import PLAIN_PCS, result_behind
from .._adata.inputs.options import DEFAULT_N_TOP_GENES
from .._adata.matrix.expression import Expression, gene_mask
from .._adata.matrix.values import describe, richest_logarithms
from .._adata.preparation.previous import MARKS, PreviousCall
from .._adata.reporting import say
from .._adata.slots import loaded, table_of
from .._adata.wording import counted, listing
from ..core import checks
from ..core.genes.corrections import are_projections, regressed_out
from ..core.genes.selection import top
from .read import StoredResult

# So many common genes show what was regressed out of all, and so many cells what the PCs are of.
_N_COMPARED_GENES, _N_COMPARED_CELLS = 100, 200
# The measures by which the flavours of sc.pp.highly_variable_genes choose.
_VARIABILITIES = ("dispersions_norm", "variances_norm", "residual_variances")


class Source(NamedTuple):
    """The values on which lineages are divided."""

    expression: Expression
    covariates: np.ndarray
    """Cells × what the user regressed out of `X`, if the values are those of `raw`."""


@dataclass(frozen=True)
class LeftOut:
    stored: StoredResult

    @cached_property
    def source(self) -> Source:
        """The richest values that keep the run's corrections, without the genes it left out."""
        adata, layer = self.stored.adata, self.stored.params.layer
        holder, covariates = (
            adata if layer else richest_logarithms(adata),
            np.empty((adata.n_obs, 0)),
        )
        if holder is not adata and adata.X is not None:
            if (found := self._regressed_out_of_x(holder)) is None:
                say("adata.X has corrections that adata.raw lacks, so subtypes are found on X.")
                holder = adata
            elif (covariates := found).size:
                say(
                    f"Subtypes are found on adata.raw, without the "
                    f"{counted(found.shape[1], 'covariate')} that had been regressed out of X."
                )
        expression, var = Expression.of(holder, layer), table_of(holder, "var")
        contents, n_genes = describe(holder, layer), gene_expression(var).sum()
        if n_genes < LEAST_GENES and contents.counts is None:
            raise ValueError(
                f"Subtypes are found on a lineage's own genes, but {expression.name} holds "
                f"{n_genes} features, as an embedding or a cytometer does. Divide a cluster "
                "with sc_sproga.tl.split, or with restrict_to in sc_sproga.tl.sproga."
            )
        contents.warn_unless_logarithms(expression.name)
        if self._is_cut_to_variable_genes and holder.n_vars == adata.n_vars:
            checks.warn(
                f"Subtypes were sought in {expression.name}, which holds only the {n_genes:,} "
                "genes that vary in the whole study. Those often miss what tells subtypes apart. "
                "Keep all genes in the object: var['highly_variable'] alone limits the first run."
            )
        return Source(expression.only(self._allowed(var)), covariates)

    @property
    def integration(self) -> str | None:
        """What the run was on, if another tool may have taken the batches out of that."""
        adata, rep = self.stored.adata, self.stored.params.use_rep
        if ", balanced by " in self.stored.input_summary:
            return "a graph that is balanced over batches"
        if rep in PLAIN_PCS:
            return None if self._are_plain_pcs(rep) else f"obsm[{rep!r}], which is no PCA of X"
        if rep not in (None, "X") and rep != f"{result_behind(adata, rep)}_pcs":
            return f"obsm[{rep!r}]"
        return None

    def _are_plain_pcs(self, rep: str) -> bool:
        """Harmony's output is often written over the PCs. Without their axes, nothing shows it."""
        adata = self.stored.adata
        if self._axes is None or rep not in adata.obsm or adata.n_obs < 3:
            return True
        cells = np.arange(adata.n_obs) % -(-adata.n_obs // _N_COMPARED_CELLS) == 0
        genes, scores = self._axes.any(axis=1), np.asarray(loaded(adata.obsm[rep]))[cells]
        # Axes that have lost genes, or were fitted to a layer, no longer give the PCs either.
        is_whole = np.allclose(np.linalg.norm(self._axes, axis=0), 1, atol=1e-3)
        if not is_whole or loaded(adata.uns.get("pca", {})).get("params", {}).get("layer"):
            return True
        rows = Expression.of(adata, None, cells).only(np.asarray(genes)).dense()
        width = min(scores.shape[1], self._axes.shape[1])
        return are_projections(rows, self._axes[genes, :width], scores[:, :width])

    @cached_property
    def _axes(self) -> np.ndarray | None:
        """The loadings of Scanpy's PCs, if the run was on those."""
        adata = self.stored.adata
        names = [name for name in ("PCs", "pca") if name in adata.varm]
        is_used = self.stored.params.use_rep in PLAIN_PCS and adata.X is not None
        return np.asarray(loaded(adata.varm[names[0]])) if is_used and names else None

    def _regressed_out_of_x(self, raw: AnnData) -> np.ndarray | None:
        """As `regressed_out` has it, from the commonest genes, which scaling seldom clips."""
        adata = self.stored.adata
        is_shared = raw.var_names.isin(adata.var_names) & ~raw.var_names.duplicated(keep=False)
        is_shared &= adata.var_names.is_unique
        if not is_shared.any() or describe(adata).kind != "scaled":
            return np.empty((adata.n_obs, 0))
        before = Expression.of(raw, None)
        is_compared = top(before.overall.n_positive[0] * is_shared, _N_COMPARED_GENES) & is_shared
        names = raw.var_names[is_compared]
        in_x = adata.var_names.isin(names)
        after = Expression.of(adata, None).only(in_x).dense()
        order = adata.var_names[in_x].get_indexer(names)
        return regressed_out(before.only(is_compared).dense(), after[:, order])

    @cached_property
    def _var(self) -> pd.DataFrame:
        return table_of(self.stored.adata, "var")

    @cached_property
    def _marks(self) -> np.ndarray:
        adata = self.stored.adata
        return gene_mask(adata, MARKS) if MARKS in self._var else np.zeros(adata.n_vars, bool)

    @property
    def _is_cut_to_variable_genes(self) -> bool:
        """All genes are marked as variable, and they were chosen from more."""
        n_before = self.stored.record.preparation.get("values", {}).get("n_genes", 0)
        has_scores = any(name in self._var for name in _VARIABILITIES)
        return bool(self._marks.all() and (has_scores or n_before > len(self._var)))

    def _allowed(self, var: pd.DataFrame) -> np.ndarray:
        """A mask of the genes that may count, over `var`, which is that of `adata` or of `raw`."""
        previous, is_gene = PreviousCall.of(self.stored.adata), gene_expression(var)
        excluded = self.stored.record.preparation.get("genes", {}).get("excluded", ())
        names = var.index.astype(object)
        allowed = ~names.isin([*excluded, *previous.var.index[~previous.allowed]])
        if previous.arguments.features is None:
            allowed &= is_gene & ~(receptor_segments(var) & (not previous.arguments.keep_receptors))
        if (by_hand := allowed & names.isin(self._removed_by_hand(var, previous))).any():
            say(
                f"Left out {counted(int(by_hand.sum()), 'gene')} that had been kept from the run, "
                f"such as {listing(names[by_hand][:3])}."
            )
        allowed &= ~by_hand
        return np.asarray(allowed if allowed.any() else is_gene)

    def _removed_by_hand(self, var: pd.DataFrame, previous: PreviousCall) -> pd.Index:
        """The names of the genes that the user dropped, unmarked or masked before the run.

        Removing is told from choosing by the numbers: whoever removes genes keeps most of them.
        """
        own, marks = self._var.index, self._marks
        is_used = np.isin(np.arange(len(own)), self.stored.candidates.genes)
        if self._axes is not None:
            is_used = np.asarray(self._axes.any(axis=1))
        used, marked_by_us = own[is_used], previous.mask("marked")
        pools = [own[marks], own[:0] if marked_by_us is None else own[marked_by_us]]
        pools += [table.index[_passed_as_variable(table, used)] for table in (self._var, var)]
        if (is_used != marks).any() and len(used) != DEFAULT_N_TOP_GENES:  # by a mask of the user
            pools.append(own)
        # Marks that lack genes of the run were set for something else.
        pools = [pool for pool in pools if used.isin(pool).all() and len(pool) < 2 * len(used)]
        removed = [pool.difference(used) for pool in pools]
        if not self._is_cut_to_variable_genes and 2 * len(own) > len(var):
            removed.append(var.index.difference(own))  # only `raw` still has them
        return own[:0].append(removed)


def _passed_as_variable(var: pd.DataFrame, used: pd.Index) -> np.ndarray:
    """A mask of the genes that Scanpy's own measures put among the `used` ones."""
    is_used = var.index.isin(used)
    measure = next((name for name in _VARIABILITIES if name in var), None)
    if measure is None or not is_used.any():
        return np.zeros(len(var), bool)
    # The lowest few may be markers that the user has added.
    passed = var[measure] >= var[measure][is_used].quantile(0.1)
    if "means" in var:
        passed &= var["means"].between(*var["means"][is_used].agg(["min", "max"]))
    if (column := f"{MARKS}_nbatches") in var:  # with batches, their number decides first
        passed &= var[column] > var[column][is_used].min()
    return np.asarray(passed | is_used)
