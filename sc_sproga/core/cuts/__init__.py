"""From the tree to clusters. Nothing here solves anything; the constants are in `core.thresholds`.

`pruning` cuts at a resolution or a number of clusters, and `below_leaves` goes on from there by the
`division` of one cluster. `populations` is the automatic cut, which asks `separation` how far two
groups lie apart.
"""
