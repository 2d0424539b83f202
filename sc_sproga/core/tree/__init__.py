"""From the merges of a path to the stored tree.

In go the merges and the graph. `building` keeps the merges between large groups as splits, has
`attach` place the stragglers, and `borders` measure the splits. `small_groups` says which of those
are real. The result is the `ranked` tree, which is stored as a `row` of cells. `subset` gives the
tree of the cells that are left.
"""
