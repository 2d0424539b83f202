"""The stored format of a result.

`write` turns a clustering into slots, and `read` finds it again as it now stands. `geometry` adds
the embedding and the graph behind it, on which `evidence` judges its splits. `editing` changes its
clusters, and keeps the `dendrogram` and the `colors` in step. `subtypes` divides its lineages,
which are stored as `divisions`, and `maps` finds the map that shows it.
"""
