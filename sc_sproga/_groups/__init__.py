"""What is said of any column of labels, ours or another tool's.

`grouping` checks the column, and finds its batches and any result that it belongs to. `markers`
ranks the genes of its groups, and `group_levels` finds the embeddings on which they are judged.
`flags` gives reasons to doubt a group, from the `health` of its cells and its `samples`.
`conditions` checks the design by which the groups' shares are compared.
"""
