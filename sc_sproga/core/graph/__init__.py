"""From lists of neighbours to a weighted graph.

`weights` turns the `union` of the lists into an `adjacency`, whose edges have `lengths`. `nodes`
merges duplicate cells and numbers the rest, in the order that `memory_order` finds. Out comes a
graph that owes nothing to the order of the cells.
"""
