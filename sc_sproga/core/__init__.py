"""The numerical core: arrays in, arrays out, no AnnData. Internal; not part of the API."""
