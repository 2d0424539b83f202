"""The method on plain arrays. Nothing here knows AnnData.

Data flows through the folders in this order: `neighbors`, `graph`, `path` (which calls `solve` at
each λ), `tree`, `cuts`, and then `genes` and `evidence`. All of them rest on `machine`. The modules
at this level put the stages in order: `fusion` holds the cells and their graph, `clustering`
clusters an embedding, `joint` solves the paper's problem on the genes, and `grid` searches its λ
and γ. `batches` corrects an embedding beforehand.
"""
