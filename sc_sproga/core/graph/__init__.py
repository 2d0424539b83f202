"""From coordinates to a weighted graph.

In go the cells as rows. `search` lists each cell's nearest neighbours, `weights` turns the lists
into an `adjacency`, and `nodes` merges duplicate cells and numbers the rest, in the order that
`memory_order` finds. Out comes a graph that owes nothing to the order of the cells.
"""
