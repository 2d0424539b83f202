"""The reasons to doubt each group, in words and with their evidence."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._adata.features import LEAST_GENES, gene_expression, nuclear, ribosomal
from .._adata.inputs.options import DEFAULT_N_TOP_GENES
from .._adata.matrix.expression import Expression
from .._adata.wording import counted, listing
from ..core.evidence import artefacts
from ..core.evidence.doublets import find_mixtures
from ..core.genes.presence import count_pairs
from ..core.genes.sums import GeneSums
from ..core.genes.variable import variable_genes
from .health import Health
from .markers import Markers
from .parents import Parents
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

    def __init__(
        self, markers: Markers, stability: np.ndarray | None = None, parents: Parents | None = None
    ) -> None:
        """Without `parents`, those that are stored for the groups' column are taken."""
        grouping = markers.grouping
        self.markers, self._stability, self._names = markers, stability, grouping.names
        self._sizes = np.bincount(grouping.codes)
        self.health = Health.of(grouping)
        self.medians = self.health.by(grouping.codes)
        column = sample_column(grouping.adata, markers.batch_columns)
        self.samples = None if column is None else labels_of(grouping, column)
        parents = parents or Parents.of(grouping)
        self._families = list(parents.families.values()) if parents else []
        self.of_groups: list[list[Flag]] = [[] for _ in self._names]
        self.not_made: dict[str, str] = {}
        checks: dict[str, Callable[[], _Found]] = {
            "doublets": self._doublets,
            "mitochondrial": self._mitochondrial,
            "few genes": self._few_genes,
            "one gene": self._one_gene,
            "stripped nuclei": self._stripped_nuclei,
            "one sample": self._one_sample,
            "groups of samples": self._groups_of_samples,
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
        """A sentence on the damaged cells that no flag shows, since they lie among sound ones."""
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

    @cached_property
    def _counts(self) -> tuple[GeneSums, pd.DataFrame]:
        """The groups' sums of counts, or of normalised counts; and the `var` of those genes."""
        contents, grouping = self.health.contents, self.health.grouping
        if contents is None or (contents.counts is None and contents.base is None):
            raise _NotMadeError("no counts")
        source, base = contents.counts, None
        if source is None:
            source, base = grouping.adata, contents.base
        is_gene = gene_expression(contents.features)
        expression = Expression.of(source, None, grouping.cells).only(is_gene)
        return expression.plain_sums(grouping.codes, log_base=base), contents.features[is_gene]

    def _counts_of_variable_genes(self) -> np.ndarray:
        """Groups × genes. Normalised counts are scaled to the groups' total counts."""
        health, by_group = self.health, self._counts[0]
        sums, pooled = by_group.sums, by_group.pooled()
        if health.contents is not None and health.contents.counts is None:
            totals = np.bincount(health.grouping.codes, health.measures["median_counts"].fillna(0))
            sums = sums * (totals / np.maximum(sums.sum(axis=1), 1e-300))[:, None]
        everything = np.ones(sums.shape[1], bool)
        genes = variable_genes(pooled, [pooled], everything, DEFAULT_N_TOP_GENES)
        return np.asarray(sums[:, genes])

    def _beside_siblings(self, measure: str) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each group that has siblings, with the known values of its cells and of theirs."""
        values, codes = self.health.measures[measure].to_numpy(), self.health.grouping.codes
        for groups in self._families:
            cells = np.flatnonzero(np.isin(codes, groups) & ~np.isnan(values))
            for group in groups.tolist():
                if 0 < (is_own := codes[cells] == group).sum() < len(cells):
                    yield group, values[cells[is_own]], values[cells[~is_own]]

    def _mitochondrial(self) -> _Found:
        shares = self._require("median_pct_mito", "no mitochondrial genes")
        usual = self.health.measures["median_pct_mito"].median()
        against = {
            group: f"{np.median(siblings):.1f}% in its siblings"
            for group, own, siblings in self._beside_siblings("median_pct_mito")
            if artefacts.has_more_mitochondria(own, siblings)
        }
        are_high = np.flatnonzero(shares > self.health.limits[1]).tolist()
        against |= dict.fromkeys(are_high, f"{usual:.1f}% in the study")
        return {
            group: f"{shares[group]:.0f}% of a cell's counts, against {text}"
            for group, text in against.items()
        }

    def _few_genes(self) -> _Found:
        counts = self._require("median_genes", "no counts")
        usual = self.health.measures["median_genes"].median()
        against = {
            group: f"{np.median(siblings):,.0f} in its siblings"
            for group, own, siblings in self._beside_siblings("median_genes")
            if artefacts.has_fewer_genes(own, siblings)
        }
        are_low = np.flatnonzero(counts < self.health.limits[0]).tolist()
        against |= dict.fromkeys(are_low, f"{usual:,.0f} in the study")
        return {
            group: f"{counts[group]:,.0f} in a cell, against {text}"
            for group, text in against.items()
        }

    def _stripped_nuclei(self) -> _Found:
        """A group is compared with its siblings, or else with all other cells."""
        contents = self.health.contents
        has_values = contents is not None and (contents.counts is not None or contents.base)
        var = contents.features if contents and has_values else pd.DataFrame()
        if not (ribosomal(var).any() and nuclear(var).any()):
            if self._families:  # it is among subtypes that a reader looks for this flag
                raise _NotMadeError("no counts of ribosomal genes and MALAT1 or NEAT1")
            return {}
        (by_group, var), found = self._counts, {}
        masks = ribosomal(var), nuclear(var), np.ones(len(var), bool)
        totals = np.column_stack([by_group.sums[:, mask].sum(axis=1) for mask in masks])
        kin = {group: groups for groups in self._families for group in groups.tolist()}
        for group, own in enumerate(totals):
            others = totals[kin.get(group, slice(None))].sum(axis=0) - own
            ours, theirs = (sums[:2] / max(sums[2], 1e-300) for sums in (own, others))
            if artefacts.are_nuclei(ours, theirs):
                found[group] = (
                    f"ribosomal genes make {ours[0]:.0%} of its counts and MALAT1 and NEAT1 "
                    f"{ours[1]:.1%}, against {theirs[0]:.0%} and {theirs[1]:.1%} in "
                    f"{'its siblings' if group in kin else 'the other cells'}"
                )
        return found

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
        counts = self._cells_by_sample(samples)
        shares, of_study = counts / self._sizes[:, None], counts.sum(axis=0) / counts.sum()
        return {
            group: f"{samples.categories[sample]} supplies {shares[group, sample]:.0%} of it, and "
            f"{of_study[sample]:.0%} of the study"
            for group, sample in artefacts.find_single_samples(counts).items()
        }

    def _groups_of_samples(self) -> _Found:
        if not self._families:
            return {}
        if (samples := self.samples) is None:
            raise _NotMadeError("no samples")
        counts, found = self._cells_by_sample(samples), {}
        for groups in self._families:
            of_parent = counts[groups].sum(axis=0)
            for place, members in artefacts.find_groups_of_samples(counts[groups]).items():
                own, group = members @ counts[groups], int(groups[place])
                is_home = 2 * own > of_parent
                inside, outside = (
                    own[side].sum() / max(of_parent[side].sum(), 1) for side in (is_home, ~is_home)
                )
                others = [self._names[other] for other in groups[members] if other != group]
                found[group] = f"with {listing(others)} " * bool(others) + (
                    f"it makes up {inside:.0%} of its parent in "
                    f"{listing(samples.categories[is_home])}, and {outside:.0%} in the others"
                )
        return {
            group: evidence
            for group, evidence in found.items()
            if all(flag.kind != "one sample" for flag in self.of_groups[group])
        }

    def _cells_by_sample(self, samples: pd.Categorical) -> np.ndarray:
        """Groups × samples. Cells without a sample are left out."""
        codes = samples.codes.astype(np.int64) + 1
        return count_pairs(self.health.grouping.codes, codes, len(samples.categories) + 1)[:, 1:]

    def _unstable(self) -> _Found:
        if (stability := self._stability) is None:
            raise _NotMadeError("stability was not measured")
        return {
            group: f"its best match in subsamples shares {stability[group]:.0%} of the cells"
            for group in np.flatnonzero(stability < artefacts.LEAST_STABILITY).tolist()
        }
