"""Matrix Market: a matrix, its two lists, and which files belong together."""
