"""From counts to what a run wants, without changing `adata`.

`previous` reads the arguments and the slots of the previous call, and `start` finds the values to
start from. `filters` says which cells to keep, `logarithms` normalises them, and `gene_choice`
marks the genes that may shape the clusters. Each gives its part of the record.
"""
