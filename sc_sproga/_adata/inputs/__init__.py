"""From arguments and slots to an embedding and a graph.

In go the `options` and the object. `plan` chooses, and `reading` fetches or computes what it chose.
"""
