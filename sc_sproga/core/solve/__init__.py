"""Convex clustering at one λ.

In goes a `problem`: rows, a graph, λ and the gene penalty. One of the `solvers` iterates, using
the `pull` of each node's neighbours and a proximal `step`, until the `certificate` proves the
objective close enough. Out comes a `solution`: centroids, fused groups and the duality gap.
"""
