"""From coordinates to a weighted graph.

In go the cells as rows. `search` lists each cell's nearest neighbours: it sorts the cells into
`buckets`, plans by the `recall` on a sample, and has `probing` run the kernel in `scan`. `weights`
turns the `union` of the lists into an `adjacency`. `nodes` merges duplicate cells and numbers the
rest, in the order that `memory_order` finds. Out comes a graph that owes nothing to the order of
the cells.
"""
