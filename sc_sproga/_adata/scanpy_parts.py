"""The parts of Scanpy that we use, in any version. Scanpy is slow to import, so we do that late."""

import sys
from typing import Any

_DEFAULT_VERBOSITY = 1


def imported() -> Any | None:
    """Scanpy, if the program has imported it. If not, Scanpy's default settings apply."""
    module = sys.modules.get("scanpy")
    return module if hasattr(module, "settings") and hasattr(module, "logging") else None


def verbosity() -> int:
    return int(scanpy.settings.verbosity) if (scanpy := imported()) else _DEFAULT_VERBOSITY


def plots() -> Any:
    """The matplotlib plots. Under the preview of Scanpy 2, `sc.pl` is another module."""
    import scanpy as sc

    return getattr(sc.pl, "legacy", sc.pl)


def key_of_umap() -> str:
    """The key of `obsm` in which Scanpy's plots look for a UMAP. Scanpy 2 has another key."""
    preset = getattr(scanpy.settings, "preset", None) if (scanpy := imported()) else None
    return getattr(getattr(preset, "umap", None), "key_added", None) or "X_umap"


def readers() -> Any:
    import scanpy as sc

    return getattr(sc, "io", sc)
