"""Inputs as one study.

`samples` finds and names them, and `inputs` reads and checks each. `genes` matches their features,
`joining` stacks their cells, and `repeats` refuses cells that are there twice. `sheet` reads a
table of samples or of cells, `keys` and `spellings` find each cell's row in it, and `metadata` adds
its columns to `obs`.
"""
