"""The simple signs that a cluster is an artefact, each with its threshold and the reason for it."""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc

# Three scaled MADs is the usual bar for an outlier. Alone it would flag healthy cells of a study
# whose shares are all low, and under a tenth of the counts is seldom called damage.
_MADS, _LEAST_PERCENT_MITOCHONDRIAL = 3.0, 10.0
# Healthy types of one tissue lie within a factor of two or so. Platelets have about 0.44.
_FEW_GENES = 0.35
# One gene makes most of a difference if it makes over half, and is far beyond its own noise.
_MOST_OF_DIFFERENCE, _LEAST_STANDARD_ERRORS = 0.5, 6.0
# Nearly all of a cluster, at twice the sample's share of the study, and not by chance.
_NEARLY_ALL, _FAR_BEYOND, _MOST_CHANCE = 0.9, 2.0, 1e-3
# Siblings are far more alike than a study's types, so a factor of two sets one apart. A difference
# of a point or two in the mitochondrial percentage is no damage, whatever its factor.
_SIBLING_FACTOR, _LEAST_POINTS_MITOCHONDRIAL = 2.0, 2.0
# Healthy types may have half the ribosomal share of their kin, or more nuclear RNA, but not both.
_MOST_RIBOSOMAL, _LEAST_NUCLEAR, _LEAST_NUCLEAR_PER_RIBOSOMAL = 0.5, 1.5, 4.0
# Above this, a cell's sample nearly tells its subtype. A subtype that makes up half of its parent
# in the patients, and none of it in as many controls, has 0.33.
_MOST_EXPLAINED_BY_SAMPLES = 0.7
LEAST_SAMPLES = 3
"""Of two samples, one that supplies a cluster is as likely to be a condition."""
LEAST_STABILITY = 0.5
"""Below this Jaccard index, a cluster's best match has more other cells than common ones."""


def mitochondrial_limit(percentages: np.ndarray) -> float:
    """The percentage above which a cell or a cluster stands far above the study."""
    return max(_outlying(percentages), _LEAST_PERCENT_MITOCHONDRIAL)


def _outlying(values: np.ndarray) -> float:
    median = np.nanmedian(values)
    return float(median + _MADS * 1.4826 * np.nanmedian(np.abs(values - median)))


def gene_limit(n_genes: np.ndarray) -> float:
    """The number of genes below which a cell or a cluster has far fewer than the study."""
    return float(_FEW_GENES * np.nanmedian(n_genes))


def has_more_mitochondria(own: np.ndarray, siblings: np.ndarray) -> bool:
    """Whether a subtype's percentages stand far above those of its siblings' cells."""
    usual = np.nanmedian(siblings)
    limit = max(_SIBLING_FACTOR * usual, usual + _LEAST_POINTS_MITOCHONDRIAL, _outlying(siblings))
    return bool(np.nanmedian(own) > limit)


def has_fewer_genes(own: np.ndarray, siblings: np.ndarray) -> bool:
    """Whether a subtype has far fewer genes than its siblings, and they are the majority.

    Otherwise resting cells would be flagged beside a few dividing ones, or beside doublets.
    """
    return len(own) < len(siblings) and _SIBLING_FACTOR * np.nanmedian(own) < np.nanmedian(siblings)


def are_nuclei(own: np.ndarray, others: np.ndarray) -> bool:
    """Whether cells have lost their cytoplasm. Each pair is the ribosomal and the nuclear share."""
    return bool(
        own[0] < _MOST_RIBOSOMAL * others[0]
        and own[1] > _LEAST_NUCLEAR * others[1]
        and own[1] * others[0] > _LEAST_NUCLEAR_PER_RIBOSOMAL * own[0] * others[1]
    )


def find_groups_of_samples(counts: np.ndarray) -> dict[int, np.ndarray]:
    """From siblings × samples: those that some samples keep to themselves.

    Those samples may hold several siblings, so each comes with a mask of all that fill them.
    """
    profiles = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    alike = np.array([np.minimum(own, profiles).sum(axis=1) > 0.5 for own in profiles])
    found: dict[int, np.ndarray] = {}
    for members in (alike, np.eye(len(counts), dtype=bool)):
        explained = _explained_by_samples(members @ counts, counts.sum(axis=0))
        is_found = explained > _MOST_EXPLAINED_BY_SAMPLES
        found |= {sibling: members[sibling] for sibling in np.flatnonzero(is_found).tolist()}
    return found


def _explained_by_samples(counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """How far a cell's sample, of these `sizes`, tells whether it is in each row of `counts`.

    It is the adjusted R², which is about 0 for mixed subtypes however small the samples are.
    """
    counts, sizes, own = counts[:, sizes > 0], sizes[sizes > 0], counts.sum(axis=1)
    if (n_free := sizes.sum() - len(sizes)) < len(sizes) or len(sizes) < 2:
        return np.zeros(len(counts))
    within = (counts * (1 - counts / sizes)).sum(axis=1) / n_free
    overall = own * (1 - own / sizes.sum()) / (sizes.sum() - 1)
    return np.asarray(1 - np.divide(within, overall, np.ones(len(own)), where=overall > 0))


class SingleGene(NamedTuple):
    gene: int
    nearest: int
    share: float
    """The gene's share of the squared distance between the two clusters' mean logarithms."""


def find_single_genes(
    means: np.ndarray, variances: np.ndarray, sizes: np.ndarray
) -> dict[int, SingleGene]:
    """The clusters that one gene, which is on in them, sets apart from the nearest cluster.

    `means` and `variances` are clusters × genes. What sampling adds to a distance is taken off.
    """
    # A handful of cells has no variance of its own to go by.
    pooled = (sizes - 1) @ variances / max((sizes - 1).sum(), 1)
    errors = np.where(sizes[:, None] < 5, np.maximum(variances, pooled), variances) / sizes[:, None]
    products, noises = means @ means.T, errors.sum(axis=1)
    lengths = products.diagonal() - noises
    distances = lengths[:, None] + lengths - 2 * products
    np.fill_diagonal(distances, np.inf)
    found = {}
    for own, nearest in enumerate(distances.argmin(axis=1).tolist()):
        offsets, error = means[own] - means[nearest], errors[own] + errors[nearest]
        gene = int(offsets.argmax())
        square = offsets[gene] ** 2
        # The other genes count for at least their noise, or any one gene would seem to dominate.
        rest = max(distances[own, nearest] - square, np.sqrt(2 * (error**2).sum()))
        is_clear = offsets[gene] > _LEAST_STANDARD_ERRORS * np.sqrt(
            max(error[gene], pooled[gene] / sizes[own])
        )
        if is_clear and square > _MOST_OF_DIFFERENCE * (square + rest):
            found[own] = SingleGene(gene, nearest, float(square / (square + rest)))
    return found


def find_single_samples(counts: np.ndarray) -> dict[int, int]:
    """From clusters × samples: the clusters that one sample supplies, each with that sample."""
    sizes, main = counts.sum(axis=1), counts.argmax(axis=1)
    supplied, of_study = counts.max(axis=1), (counts.sum(axis=0) / counts.sum())[main]
    # The binomial tail: that so many of the cells would come from a sample of this size.
    chances = betainc(np.maximum(supplied, 1), sizes - supplied + 1, of_study)
    is_single = (supplied >= _NEARLY_ALL * sizes) & (supplied >= _FAR_BEYOND * of_study * sizes)
    is_single &= chances * counts.shape[1] < _MOST_CHANCE
    return {int(cluster): int(main[cluster]) for cluster in np.flatnonzero(is_single)}
