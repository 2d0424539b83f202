"""`pp.top_dispersion_genes`."""

from anndata import AnnData

from .._adata.accessors import takes_accessors
from .._adata.matrix.expression import Expression
from .._adata.reporting import announced
from .._adata.slots import check_destination, commit
from ..core import checks
from ..core.genes.selection import dispersions, top


@takes_accessors
def top_dispersion_genes(
    adata: AnnData,
    n_top_genes: int = 1000,
    *,
    layer: str | None = None,
    key_added: str = "highly_variable",
    copy: bool = False,
) -> AnnData | None:
    """Mark the genes with the highest variance over mean, as the paper does.

    The values are taken as they are; the paper uses normalised counts before any logarithm. If
    some are negative, as after scaling, genes are ranked by variance alone.

    Parameters
    ----------
    adata
        Cells × genes.
    n_top_genes
        How many to mark.
    layer
        The layer to use, in place of `X`.
    key_added
        The column of `var` for the mask. Scanpy and :func:`sc_sproga.tl.sproga` read the default.
    copy
        Whether to return a changed copy, and leave `adata` alone.

    Returns
    -------
    `None`, or with `copy=True` the copy. Sets `var[key_added]` and `var["dispersions"]`.

    Examples
    --------
    >>> sc_sproga.pp.top_dispersion_genes(adata, 300)
    """
    checks.whole("n_top_genes", n_top_genes)
    check_destination(adata, key_added, copy)
    with announced("ranking genes by dispersion") as details:
        scores = dispersions(Expression.of(adata, layer).overall)
        details.append(f"added {key_added!r} and 'dispersions' to adata.var")
        changes = {("var", key_added): top(scores, n_top_genes), ("var", "dispersions"): scores}
        return commit(adata, changes, copy)
