"""A stored result.

`schema` loads and saves its record, and `run` makes a new one. `read` finds a result as it stands
in `adata` now. `hierarchy` has its levels: the `geometry` of the run, and the lineages in which
`subtypes` were found. `evidence` judges splits on those levels, and `maps` finds a map that fits.

To change clusters, a tool works on a `labelling`, and hands that to `relabel`, which keeps the
`colors`, the `dendrogram` and every other slot in step.
"""
