"""From counts to what a run wants, without changing `adata`.

`earlier` reads what an earlier call was asked and wrote, and `start` finds the first values.
`filters` says which cells to keep, `logarithms` normalises them, and `gene_choice` marks the genes
that may shape the clusters. Each gives its part of the record.
"""
