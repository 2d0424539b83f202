"""Joining several inputs into one study.

`samples` finds and names the inputs, and `inputs` reads and checks each. `genes` matches their
features, `joining` stacks their cells, and `repeats` refuses cells that occur twice. `sheet` reads
a table of samples or of cells, `keys` and `spellings` find each cell's row, and `metadata` adds the
sheet's columns to `obs`.
"""
