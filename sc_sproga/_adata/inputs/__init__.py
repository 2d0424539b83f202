"""From arguments and slots to an embedding and a graph.

`prepared` reads the object once into a plain description, with the help of `graph_entry` and
`embeddings`. `plan` makes the choice from that and the `options` alone. `reading` and `edges` then
fetch or compute what it chose.
"""
