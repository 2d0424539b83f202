"""From the merges of a path to clusters.

In go the merges and the graph. `building` keeps the merges between large groups as splits, and has
`attach` place the stragglers. The result is the `ranked` tree, which is stored as a `row` of cells.
Out come labels for the cells: from `cuts`, from `populations` where the data is to decide, and from
`division` for one cluster and `below_leaves`. `separation`, `verdicts` and `covariates` say how
well a split is supported, and `confidence` how well a cell is.
"""
