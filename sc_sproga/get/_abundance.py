"""`get.abundance`."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.accessors import takes_accessors
from .._adata.wording import listing, percent
from .._groups.conditions import Design
from .._groups.grouping import Grouping
from .._groups.parents import Parents
from .._groups.samples import USUAL_SAMPLE
from ..core import checks
from ..core.evidence.abundance import Effects, adjusted, compare_shares
from ..core.genes.presence import count_pairs

LEVEL = 0.05
"""The adjusted p-value below which summaries say that a share differs."""


@takes_accessors
def abundance(
    adata: AnnData,
    condition: str,
    sample: str | None = USUAL_SAMPLE,
    groupby: str | None = None,
    *,
    covariates: str | Sequence[str] = (),
    reference: Any = None,
    within: str | None = None,
) -> pd.DataFrame:
    """Test which clusters make up a different share of the cells between conditions.

    The sample is the unit, never the cell. Shares are relative: if one type grows, all others
    shrink. There is no seed. See :doc:`conditions`.

    Parameters
    ----------
    adata
        Only its `obs` is read, and it needs no result of ours.
    condition
        The column of `obs` with each sample's condition.
    sample
        The column with the independent units. By default `"sample"`, or the donors where several
        samples are from one; :doc:`conditions` has the rule.
    groupby
        A column of labels, by default `"sproga"`. Cells without a label are left out.
    covariates
        Columns that describe whole samples, to adjust for: sex, age, or in a paired design the
        donor. Labels are factors, and numbers are measurements. For whole numbers, which could be
        either, a warning says how they were taken.
    reference
        The condition that the others are compared with. By default the only one with a name such
        as "control", "healthy" or "WT", else the first category.
    within
        A column with each cluster's parent, such as `"sproga_parent"`. Each cluster's share of its
        parent's cells is then tested, in the samples that have any. The table gains the column
        `parent`, and leaves out the clusters that have no sibling.

    Returns
    -------
    A table with a row for each cluster, and each condition beside the reference.

    `cluster`, `condition`, `reference`, `sample`
        Their names, and the column that was taken for the samples.
    `share`, `share_reference`
        The mean share of a sample's cells, from 0 to 1.
    `logfoldchange`, `logfoldchange_low`, `logfoldchange_high`
        The log₂ fold change of the cluster against all other cells, with its 95% interval.
    `pval`, `pval_adj`
        Of the test, and after Benjamini and Hochberg's adjustment over the table. They are missing,
        like the interval, where either condition has a single sample. A cluster with no cell in
        either condition has no fold change either.

    Examples
    --------
    >>> table = sc_sproga.get.abundance(adata, "condition", reference="control")
    >>> differing = table[table["pval_adj"] < 0.05]
    >>> sc_sproga.tl.subcluster(adata, "0", n_clusters=2)
    >>> subtypes = sc_sproga.get.abundance(adata, "condition", within="sproga_parent")
    """
    names = [covariates] if isinstance(covariates, str) else list(covariates or ())
    grouping = Grouping.checked(adata, groupby)
    shares = Shares.of(grouping, condition, sample, names, reference)
    return (shares if within is None else shares.within(Parents.checked(grouping, within))).table()


class Shares(NamedTuple):
    """The cells of each cluster in each sample."""

    adata: AnnData
    names: list[str]
    design: Design
    counts: np.ndarray
    """Samples × clusters."""
    parents: np.ndarray | None = None
    """Each cluster's parent, if the shares are those of its parent's cells."""

    @classmethod
    def of(
        cls,
        grouping: Grouping,
        condition: str,
        sample: str | None,
        covariates: Sequence[str] = (),
        reference: Any = None,
    ) -> Self:
        adata, names = grouping.adata, grouping.names
        design = Design.checked(adata, grouping.cells, condition, sample, covariates, reference)
        return cls(adata, names, design, count_pairs(design.of_cells, grouping.codes, len(names)))

    def within(self, parents: Parents) -> Self:
        """The shares that the clusters with siblings have of their parents."""
        if not parents.families:
            raise ValueError(
                f"No group of adata.obs[{parents.column!r}] holds several clusters. Divide one "
                "with sc_sproga.tl.subcluster, or put several under one parent with "
                "sc_sproga.tl.annotate."
            )
        groups = np.concatenate(list(parents.families.values()))
        return self._replace(
            names=[self.names[group] for group in groups],
            counts=self.counts[:, groups],
            parents=np.asarray(parents.of_groups, object)[groups],
        )

    def of_parents(self, parents: Parents) -> Self:
        """The shares of the parents. A cluster that has none stands for itself."""
        names = np.where(
            parents.of_groups.isna(), self.names, np.asarray(parents.of_groups, object)
        )
        codes, distinct = pd.factorize(names)
        counts = self.counts @ np.eye(len(distinct), dtype=np.int64)[codes]
        return self._replace(names=list(distinct), counts=counts)

    @property
    def of_samples(self) -> np.ndarray:
        """Samples × clusters. A share is NaN in a sample that has no cell of the parent."""
        shares = np.empty(self.counts.shape)
        for members in self._wholes():
            totals = self.counts[:, members].sum(axis=1, keepdims=True)
            shares[:, members] = self.counts[:, members] / np.where(totals > 0, totals, np.nan)
        return shares

    def _wholes(self) -> list[np.ndarray]:
        """Masks of the clusters whose shares add up to one."""
        if self.parents is None:
            return [np.ones(len(self.names), bool)]
        return [self.parents == parent for parent in dict.fromkeys(self.parents)]

    def table(self) -> pd.DataFrame:
        design, sizes = self.design, self.design.sizes
        n_groups, n_conditions = len(self.names), len(sizes) - 1
        results = np.empty((len(Effects._fields), n_conditions, n_groups))
        for members in self._wholes():
            results[:, :, members] = _compare(self.counts[:, members], design)
        log_odds, lows, highs, pvals = results
        _warn_of_few_samples(sizes, has_spare=design.n_spare > 0)
        means = pd.DataFrame(self.of_samples).groupby(design.conditions.codes).mean().to_numpy()
        table = pd.DataFrame(
            {
                "cluster": self.names * n_conditions,
                "condition": np.repeat(list(sizes.index[1:]), n_groups),
                "share": means[1:].ravel(),
                "share_reference": np.tile(means[0], n_conditions),
                "logfoldchange": log_odds.ravel() / np.log(2),
                "logfoldchange_low": lows.ravel() / np.log(2),
                "logfoldchange_high": highs.ravel() / np.log(2),
                "pval": pvals.ravel(),
                "pval_adj": adjusted(pvals.ravel()),
                "reference": sizes.index[0],
                "sample": design.sample_column,
            }
        )
        if self.parents is not None:
            table["parent"] = list(self.parents) * n_conditions
            self._warn_of_absent_parents()
        return table

    def _warn_of_absent_parents(self) -> None:
        assert self.parents is not None
        is_absent, codes = np.isnan(self.of_samples), self.design.conditions.codes
        n_present = pd.DataFrame(~is_absent).groupby(codes).sum().to_numpy()
        is_short = (n_present < np.minimum(self.design.sizes.to_numpy(), 3)[:, None]).any(axis=0)
        if is_short.any():
            checks.warn(
                "In some condition, fewer than three samples have cells of "
                f"{listing(dict.fromkeys(self.parents[is_short]))}, so the p-values of the "
                "subtypes are rough or missing."
            )


def _compare(counts: np.ndarray, design: Design) -> np.ndarray:
    """The fields of `Effects`, from the samples that have any of these cells. Unknowns are NaN."""
    conditions, has_cells = design.conditions.categories[1:], counts.sum(axis=1) > 0
    results = np.full((len(Effects._fields), len(conditions), counts.shape[1]), np.nan)
    if (present := design.only(has_cells)) is not None:
        sizes = present.sizes
        found = np.array(compare_shares(counts[has_cells], present.effects, present.others))
        found[1:, np.minimum(sizes.iloc[1:], sizes.iloc[0]).to_numpy() < 2] = np.nan
        results[:, conditions.get_indexer(sizes.index[1:])] = found
    return results


def describe_differences(table: pd.DataFrame, noun: str = "cluster") -> list[str]:
    """A sentence for each condition beside the reference. `noun` says what the rows are."""
    sentences, is_within = [], "parent" in table
    subject = "Shares" if noun == "cluster" else f"Shares of {noun}s"
    subject += " within their parent" * is_within
    comparisons = table.groupby(["condition", "reference", "sample"], sort=False)
    for (condition, reference, sample), rows in comparisons:
        between = f"between {condition} and {reference}, with each {sample} as one unit"
        changes = [
            f"{f'{noun} ' * row.cluster[:1].isdigit()}{row.cluster} ({percent(row.share)}"
            f"{f' of {row.parent}' if is_within else ''} against {percent(row.share_reference)})"
            for row in rows[rows["pval_adj"] < LEVEL].itertuples()
        ]
        if rows["pval"].isna().all():
            sentences.append(f"There are too few samples to test for differences {between}.")
        elif changes:
            sentences.append(f"{subject} that differ {between}: {', '.join(changes)}.")
        else:
            sentences.append(
                f"No {noun}'s share differs clearly {between}. That does not show that they are "
                "the same."
            )
    return sentences


def _warn_of_few_samples(sizes: pd.Series, *, has_spare: bool) -> None:
    if len(single := sizes.index[sizes == 1]):
        checks.warn(
            f"With only one sample of {listing(single)}, those comparisons have shares and no "
            "p-values. Cells are not replicates, so a test needs more samples."
        )
    elif not has_spare:
        checks.warn("The covariates use up all samples, so there are no p-values. Leave some out.")
    is_tested = has_spare and sizes.iloc[0] > 1 and (sizes.iloc[1:] > 1).any()
    if is_tested and len(pairs := sizes.index[sizes == 2]):
        checks.warn(f"With only two samples of {listing(pairs)}, the p-values are rough.")
