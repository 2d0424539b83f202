"""Several inputs as one study.

`samples` finds and names them, `genes` matches their features, and `joining` stacks their cells.
`metadata` adds a table of samples or of cells.
"""
