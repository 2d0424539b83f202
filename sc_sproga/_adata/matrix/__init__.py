"""`X` or a layer, block by block.

`storage` hands out blocks of rows however they are stored, and `expression` reduces them.
`values` says what they hold.
"""
