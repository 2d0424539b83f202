"""Files that hold a whole AnnData: `.h5ad`, Zarr and loom, and the `repair` of what they hold."""
