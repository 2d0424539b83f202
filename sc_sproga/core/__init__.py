"""The method on plain arrays. Nothing here knows AnnData.

The stages of a run, in order:

1. `genes.pca` gives the embedding, and `batches.correction` takes any offsets out of it.
2. `neighbors.search` finds each cell's nearest cells.
3. `graph.weights` unites them, and drops the longest edges: the paper's filtered graph.
4. `path.following` raises λ. `solve` has the problem at one λ, and the paper's Algorithm 1 is
   `solve.solvers.plain`.
5. `tree.building` turns the merges into a tree.
6. `cuts` finds the populations, puts a taxonomy above them, and takes clusters from the tree.
7. `genes.selection` minimises the gene penalty for those clusters, and `evidence` judges them.

`fusion` holds the cells and their graph for steps 4 and 5, and `clustering` runs steps 4 to 6.
`joint` solves the paper's problem with the gene penalty inside it, and `grid` searches its λ and γ.
`layout` draws the map. All of them rest on `machine`.
"""
