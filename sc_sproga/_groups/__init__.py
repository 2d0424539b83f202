"""What is said of any column of labels, ours or another tool's.

`grouping` checks the column, and finds its batches and the result that it belongs to, if any.
`markers` ranks its genes, and `surroundings` finds the embedding and the graph on which its groups
are judged. `flags` gives the reasons to doubt each, from its `health` and its `samples`.
`conditions` checks the design by which the groups' shares are compared.
"""
