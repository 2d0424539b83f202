"""Any column of labels, ours or another tool's.

`grouping` checks the column and finds the result that it belongs to, if any. `markers` ranks its
genes, and `surroundings` finds the embedding and the graph on which its groups are judged.
`confounding` says within which batches they can be compared. `flags` gives the reasons to doubt
each, from its `health` and its `samples`.
"""
