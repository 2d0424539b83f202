"""The genes: which to start from, their principal components, and which separate clusters.

In go blocks of the expression matrix and a label for each cell. `sums` reduces them to totals by
cluster, from which `selection` scores and picks genes. `pca` gives the embedding where none exists.
"""
