"""The only code that knows AnnData's slots and kinds of storage."""
