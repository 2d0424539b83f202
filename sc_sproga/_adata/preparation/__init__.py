"""From counts to what a run wants, without changing `adata`.

`quality` measures the cells, and `filters` says which to keep. `logarithms` normalises them, and
`gene_choice` marks the genes that may shape the clusters. Each gives its part of the record.
"""
