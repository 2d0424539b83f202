"""The reasons to doubt each group, in words and with their evidence."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._adata.features import LEAST_GENES, gene_expression
from .._adata.inputs.options import DEFAULT_N_TOP_GENES
from .._adata.matrix.expression import Expression
from .._adata.wording import counted
from ..core.evidence import artefacts
from ..core.evidence.doublets import find_mixtures
from ..core.genes.presence import count_pairs
from ..core.genes.variable import variable_genes
from .health import Health
from .markers import Markers
from .samples import labels_of, sample_column

# Every study has a few poor cells. From this share on, they are worth a filter.
_NOTABLE_SHARE = 0.03
_MOST_SAMPLES_NAMED = 8
_NO_GENES = "the values are a cytometer's or an embedding"

_Found = dict[int, str]
"""The evidence for each group that gets a flag."""


class _NotMadeError(Exception):
    """The object lacks what a check needs."""


class Flag(NamedTuple):
    kind: str
    evidence: str

    def __str__(self) -> str:
        return f"{self.kind}: {self.evidence}"


class Flags:
    """A flag is a reason to look, and no verdict: nothing here changes a label."""

    def __init__(self, markers: Markers, stability: np.ndarray | None = None) -> None:
        grouping = markers.grouping
        self.markers, self._stability, self._names = markers, stability, grouping.names
        self._sizes = np.bincount(grouping.codes)
        self.health = Health.of(grouping)
        self.medians = self.health.by(grouping.codes)
        column = sample_column(grouping.adata, markers.batch_columns)
        self.samples = None if column is None else labels_of(grouping, column)
        self.of_groups: list[list[Flag]] = [[] for _ in self._names]
        self.not_made: dict[str, str] = {}
        checks: dict[str, Callable[[], _Found]] = {
            "doublets": self._doublets,
            "mitochondrial": self._mitochondrial,
            "few genes": self._few_genes,
            "one gene": self._one_gene,
            "one sample": self._one_sample,
            "unstable": self._unstable,
        }
        for kind, check in checks.items():
            try:
                for group, evidence in check().items():
                    self.of_groups[group].append(Flag(kind, evidence))
            except _NotMadeError as reason:
                self.not_made[kind] = str(reason)

    def of(self, name: str) -> list[Flag]:
        return self.of_groups[self._names.index(name)]

    @property
    def texts(self) -> list[str]:
        return ["; ".join(map(str, flags)) for flags in self.of_groups]

    @property
    def not_made_text(self) -> str:
        """Such as "doublets, few genes (no counts)"."""
        kinds: dict[str, list[str]] = {}
        for kind, reason in self.not_made.items():
            kinds.setdefault(reason, []).append(kind)
        return "; ".join(f"{', '.join(names)} ({reason})" for reason, names in kinds.items())

    @property
    def damage_text(self) -> str | None:
        """On damaged cells that no flag shows, since they lie among sound ones."""
        is_shown = [
            any(f.kind in ("mitochondrial", "few genes") for f in fs) for fs in self.of_groups
        ]
        is_hidden = self.health.is_damaged & ~np.array(is_shown)[self.health.grouping.codes]
        by_sample = pd.Series(dtype=float)
        if self.samples is not None:
            by_sample = pd.Series(is_hidden).groupby(self.samples, observed=True).mean()
        if max(is_hidden.mean(), by_sample.max() / 3 if len(by_sample) else 0) < _NOTABLE_SHARE:
            return None
        fewest, highest = self.health.limits
        signs = [f"over {highest:.0f}% mitochondrial counts"] * int(np.isfinite(highest))
        signs += [f"under {fewest:,.0f} genes"] * int(np.isfinite(fewest))
        worst = by_sample.sort_values(ascending=False, kind="stable")[:_MOST_SAMPLES_NAMED]
        shares = ", ".join(f"{name} {share:.0%}" for name, share in worst.items())
        return (
            f"{counted(int(is_hidden.sum()), 'cell')} ({is_hidden.mean():.1%}) look damaged, with "
            f"{' or '.join(signs)}, and are spread over clusters that carry no such flag."
            + f" By sample: {shares}{', …' * (len(by_sample) > len(worst))}."
            * bool(shares)
        )

    def _require(self, measure: str, reason: str) -> np.ndarray:
        if not self.health.has(measure):
            raise _NotMadeError(reason if self.health.has_genes else _NO_GENES)
        return np.asarray(self.medians[measure])

    def _doublets(self) -> _Found:
        depths = self._require("median_counts", "no counts")
        if len(self._names) < 3:
            raise _NotMadeError("fewer than three clusters")
        found = find_mixtures(self._counts_of_variable_genes(), self._sizes, depths)
        return {
            group: f"a mixture of {self._names[a]} ({weight:.0%}) and {self._names[b]} "
            f"({1 - weight:.0%}), with {depth:.1f} times the counts of the deeper one"
            for group, ((a, b), weight, depth) in found.items()
        }

    def _counts_of_variable_genes(self) -> np.ndarray:
        """Groups × genes. Without counts, logarithms and the cells' totals give them back."""
        health, grouping = self.health, self.health.grouping
        contents = health.contents
        if contents is None or (contents.counts is None and contents.base is None):
            raise _NotMadeError("no counts")
        source, base = contents.counts, None
        if source is None:
            source, base = grouping.adata, contents.base
        expression = Expression.of(source, None, grouping.cells)
        expression = expression.only(gene_expression(contents.features))
        by_group = expression.plain_sums(grouping.codes, log_base=base)
        sums, pooled = by_group.sums, by_group.pooled()
        if base is not None:
            totals = np.bincount(grouping.codes, health.measures["median_counts"].fillna(0))
            sums = sums * (totals / np.maximum(sums.sum(axis=1), 1e-300))[:, None]
        everything = np.ones(sums.shape[1], bool)
        genes = variable_genes(pooled, [pooled], everything, DEFAULT_N_TOP_GENES)
        return np.asarray(sums[:, genes])

    def _mitochondrial(self) -> _Found:
        shares = self._require("median_pct_mito", "no mitochondrial genes")
        usual = self.health.measures["median_pct_mito"].median()
        return {
            group: f"{shares[group]:.0f}% of a cell's counts, against {usual:.1f}% in the study"
            for group in np.flatnonzero(shares > self.health.limits[1]).tolist()
        }

    def _few_genes(self) -> _Found:
        counts = self._require("median_genes", "no counts")
        usual = self.health.measures["median_genes"].median()
        return {
            group: f"{counts[group]:,.0f} in a cell, against {usual:,.0f} in the study"
            for group in np.flatnonzero(counts < self.health.limits[0]).tolist()
        }

    def _one_gene(self) -> _Found:
        markers = self.markers
        if not self.health.has_genes:
            raise _NotMadeError(_NO_GENES)
        if self.health.n_genes < LEAST_GENES:  # on a small panel, one marker often makes a type
            raise _NotMadeError("too few genes")
        if markers.contents.base is None:
            raise _NotMadeError("no logarithms of expression")
        if len(self._names) < 2:
            raise _NotMadeError("only one cluster")
        genes, sums = np.flatnonzero(gene_expression(markers.var)), markers.sums
        variances = sums.group_scatter / np.maximum(self._sizes - 1, 1)[:, None]
        found = artefacts.find_single_genes(
            sums.group_means[:, genes], variances[:, genes], self._sizes
        )
        return {
            group: f"{markers.gene_names[genes[gene]]} makes {share:.0%} of its difference from "
            f"{self._names[nearest]}"
            for group, (gene, nearest, share) in found.items()
        }

    def _one_sample(self) -> _Found:
        samples = self.samples
        if samples is None or len(samples.categories) < artefacts.LEAST_SAMPLES:
            raise _NotMadeError("fewer than three samples")
        counts = count_pairs(
            self.health.grouping.codes,
            samples.codes.astype(np.int64) + 1,
            len(samples.categories) + 1,
        )[:, 1:]
        shares, of_study = counts / self._sizes[:, None], counts.sum(axis=0) / counts.sum()
        return {
            group: f"{samples.categories[sample]} supplies {shares[group, sample]:.0%} of it, and "
            f"{of_study[sample]:.0%} of the study"
            for group, sample in artefacts.find_single_samples(counts).items()
        }

    def _unstable(self) -> _Found:
        if (stability := self._stability) is None:
            raise _NotMadeError("stability was not measured")
        return {
            group: f"its best match in subsamples shares {stability[group]:.0%} of the cells"
            for group in np.flatnonzero(stability < artefacts.LEAST_STABILITY).tolist()
        }
