"""Which samples the inputs are, and a name for each from its path."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from ..._adata.wording import listing
from ..market.matrix_files import matrices_in
from ..read import lone_file_in

_SUFFIXES = re.compile(r"(\.(gz|h5|h5ad|zarr|loom|mtx|csv|tsv|txt|st))+$", re.IGNORECASE)
# What pipelines call their folders and files, whatever the sample.
_PIPELINE_WORDS = re.compile(
    r"(^|[._-])((sample_)?(filtered|raw)_(feature|gene|peak)_(bc|cell)_matri(x|ces)(_h5|_mex)?|"
    r"(count_|raw_|filtered_|cell_feature_)?matrix|quants_mat|cells_x_genes|solo\.out)$|"
    r"^(outs|per_sample_outs|count|counts|counts_(un)?filtered|af_quant|alevin|dge_(un)?filtered|"
    r"gene|genefull(_\w+)?|velocyto|filtered|raw|adata|hg19|hg38|grch38|mm10|grcm39|"
    r"(binned|segmented)_outputs|square_\d+um|all-(sample|well))$",
    re.IGNORECASE,
)
_GEO_FILE = re.compile(r"GSM\d+.*\.(h5|h5ad|loom|csv|tsv|txt)(\.gz)?", re.IGNORECASE)
# What authors deposit beside a sample's matrix.
_SIDE_FILE = re.compile(
    r"tissue_positions|scalefactors|contig|clonotypes|meta_?data|annotations?|molecule_info|"
    r"metrics|fragments|readme",
    re.IGNORECASE,
)
_HDF5 = (".h5", ".h5ad", ".loom")

Source: TypeAlias = Path | tuple[str, Path]
"""A path, or a sample's name and its path."""


def find_samples(sources: Sequence[Source]) -> dict[str, Path]:
    """The path of each sample by its name, in the order given."""
    found: list[tuple[str | None, Path]] = []
    for source in sources:
        given, path = source if isinstance(source, tuple) else (None, source)
        if not path.exists():
            raise FileNotFoundError(f"There is no file or folder {path}. Check the path.")
        paths = _samples_in(path)
        if given is not None and len(paths) > 1:
            raise ValueError(
                f"{path} holds several samples, such as {paths[0].name}, so it cannot be the "
                f"sample {given!r}. Name each of its files, or pass the folder without a name."
            )
        found += [(given, path) for path in paths]
    seen: dict[tuple[int, int], Path] = {}
    for _, path in found:
        if (identity := (path.stat().st_dev, path.stat().st_ino)) in seen and identity[1]:
            raise ValueError(f"{path} is the same input as {seen[identity]}. Name each once.")
        seen[identity] = path
    unnamed = [path for given, path in found if given is None]
    derived = iter(_names(unnamed) if unnamed else ())
    names = [next(derived) if given is None else given for given, _ in found]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"Two inputs have the name {repeated[0]!r}. Give each a name of its own.")
    return {name: lone_file_in(path) for name, (_, path) in zip(names, found, strict=True)}


def _samples_in(source: Path) -> list[Path]:
    """The file of each sample in a folder from GEO. Any other source is one sample."""
    if not source.is_dir():
        return [source]
    markets = [
        path
        for path in matrices_in(source)
        if "matrix" in path.name.lower() or path.name.startswith("GSM")
    ]
    candidates = [path for path in sorted(source.iterdir()) if _GEO_FILE.fullmatch(path.name)]
    others = []
    for accession in sorted(set(map(_accession, candidates)) - set(map(_accession, markets))):
        own = [path for path in candidates if _accession(path) == accession]
        if len(own) > 1:
            own = [path for path in own if not _SIDE_FILE.search(path.name)]
        # Text beside a matrix in another format is a list or an annotation.
        own = [path for path in own if path.suffix in _HDF5] or ([] if markets else own)
        if len(own) > 1:
            raise ValueError(
                f"{source} has several files of {accession} that could be its matrix: "
                f"{listing(path.name for path in own)}. Name the files to read."
            )
        others += own
    names = [_distinctive_part(path.name) for path in (*markets, *others)]
    is_study = (len(names) > 1 or bool(others)) and all(names) and len(set(names)) == len(names)
    return sorted([*markets, *others]) if is_study else [source]


def _accession(path: Path) -> str:
    return re.split(r"[._-]", path.name)[0]


def _distinctive_part(part: str) -> str:
    return _PIPELINE_WORDS.sub("", _SUFFIXES.sub("", part))


def _names(paths: list[Path]) -> list[str]:
    """Name each path by its last distinctive part. Equal names get parent folders before them."""
    whole = [Path(os.path.abspath(path)).parts[1:] for path in paths]  # noqa: PTH100, keeps links
    distinctive = [
        [name for name in map(_distinctive_part, parts) if name] or list(parts) for parts in whole
    ]
    names = [parts[-1] for parts in distinctive]
    for choices in (distinctive, whole):
        for depth in range(1, max(map(len, choices)) + 1):
            counts = Counter(names)
            longer = ["_".join(parts[-depth:]) for parts in choices]
            # Add a folder only if it tells these paths apart.
            for name in [name for name, count in counts.items() if count > 1]:
                places = [place for place, other in enumerate(names) if other == name]
                if len({longer[place] for place in places}) > 1:
                    for place in places:
                        names[place] = longer[place]
    return names
