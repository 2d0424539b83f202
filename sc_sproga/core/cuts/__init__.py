"""From the tree to clusters. Nothing here solves anything; the constants are in `core.thresholds`.

`pruning` cuts at a resolution or a number of clusters, and `division` goes on inside a cluster.
`populations` is the automatic cut, which asks `separation` how far two groups of `parts` lie apart,
by their `shapes` and their density.
`taxonomy` rearranges the top of the tree, so that the populations are subtrees.
"""
