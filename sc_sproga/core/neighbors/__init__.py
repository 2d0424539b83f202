"""From coordinates to each cell's nearest neighbours.

`search.find_neighbors` is the entry. It chooses among `exact`, `ivf` (approximate, for large data),
`sparse` (long rows of mostly zeros), `balanced` (between batches) and `descent`, and has `metric`
rank their candidates. The searches sort the rows into an `ivf_index`, and run a `job` on its lists.
Their kernels are in `scan` and `probing`; `screening` is the exact search after `quantize`; and
`recall` plans and measures the approximate one.
"""
