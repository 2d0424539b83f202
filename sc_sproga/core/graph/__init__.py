"""From coordinates to a weighted graph.

In go the cells as rows. `search` lists each cell's nearest neighbours. It sorts the cells into
`buckets`, and runs a `job` on them: the exact `scan`, or `probing` as far as the `recall` on a
sample asks. Long rows of mostly zeros go to `sparse_search`. `weights` turns the `union` of the
lists into an `adjacency`. `nodes` merges duplicate cells and numbers the rest, in the order that
`memory_order` finds. Out comes a graph that owes nothing to the order of the cells.
"""
