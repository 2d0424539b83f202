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
from .._groups.samples import USUAL_SAMPLE
from ..core import checks
from ..core.evidence.abundance import adjusted, compare_shares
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
    """
    names = [covariates] if isinstance(covariates, str) else list(covariates or ())
    return Shares.of(Grouping.checked(adata, groupby), condition, sample, names, reference).table()


class Shares(NamedTuple):
    grouping: Grouping
    design: Design
    counts: np.ndarray
    """Samples × groups."""

    @classmethod
    def of(
        cls,
        grouping: Grouping,
        condition: str,
        sample: str | None,
        covariates: Sequence[str] = (),
        reference: Any = None,
    ) -> Self:
        design = Design.checked(
            grouping.adata, grouping.cells, condition, sample, covariates, reference
        )
        return cls(
            grouping, design, count_pairs(design.of_cells, grouping.codes, len(grouping.names))
        )

    @property
    def of_samples(self) -> np.ndarray:
        return np.asarray(self.counts / self.counts.sum(axis=1, keepdims=True))

    def table(self) -> pd.DataFrame:
        design, sizes = self.design, self.design.sizes
        log_odds, lows, highs, pvals = compare_shares(self.counts, design.effects, design.others)
        _warn_of_few_samples(sizes, has_spare=not np.isnan(pvals).all())
        is_single = np.minimum(sizes.iloc[1:], sizes.iloc[0]).to_numpy() < 2
        lows[is_single] = highs[is_single] = pvals[is_single] = np.nan
        means = pd.DataFrame(self.of_samples).groupby(design.conditions.codes).mean().to_numpy()
        n_groups, n_conditions = len(self.grouping.names), len(sizes) - 1
        return pd.DataFrame(
            {
                "cluster": self.grouping.names * n_conditions,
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


def describe_differences(table: pd.DataFrame) -> list[str]:
    """A sentence for each condition beside the reference."""
    sentences = []
    comparisons = table.groupby(["condition", "reference", "sample"], sort=False)
    for (condition, reference, sample), rows in comparisons:
        between = f"between {condition} and {reference}, with each {sample} as one unit"
        changes = [
            f"{'cluster ' * row.cluster[0].isdigit()}{row.cluster} "
            f"({percent(row.share)} against {percent(row.share_reference)})"
            for row in rows[rows["pval_adj"] < LEVEL].itertuples()
        ]
        if rows["pval"].isna().all():
            sentences.append(f"There are too few samples to test for differences {between}.")
        elif changes:
            sentences.append(f"Shares that differ {between}: {', '.join(changes)}.")
        else:
            sentences.append(
                f"No cluster's share differs clearly {between}. That does not show that they are "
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
