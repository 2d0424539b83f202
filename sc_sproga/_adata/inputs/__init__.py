"""From arguments and slots to an embedding and a graph.

`plan` chooses among the `embeddings` and each `stored_graph`, by the `options`. `reading` and
`edges` then fetch or compute what it chose.
"""
