"""Which samples the inputs are, and a name for each from its path."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ..market.matrix_files import matrices_in

_SUFFIXES = re.compile(r"(\.(gz|h5|h5ad|zarr|loom|mtx|csv|tsv|txt|st))+$", re.IGNORECASE)
# What pipelines call their folders and files, whatever the sample.
_USUAL = re.compile(
    r"(^|[._-])((sample_)?(filtered|raw)_(feature|gene|peak)_bc_matri(x|ces)(_h5|_mex)?|"
    r"(count_|raw_|filtered_)?matrix|quants_mat|cells_x_genes|solo\.out)$|"
    r"^(outs|per_sample_outs|count|counts|counts_(un)?filtered|af_quant|alevin|dge_(un)?filtered|"
    r"gene|genefull|filtered|raw|adata|hg19|hg38|grch38|mm10|grcm39)$",
    re.IGNORECASE,
)
_GEO_FILE = re.compile(r"GSM\d+.*\.(h5|h5ad|loom|csv|tsv|txt)(\.gz)?", re.IGNORECASE)


def find_samples(sources: Sequence[Path]) -> dict[str, Path]:
    """The path of each sample by its name, in the order given."""
    paths = [path for source in sources for path in _samples_in(source)]
    seen: dict[tuple[int, int], Path] = {}
    for path in paths:
        if (identity := (path.stat().st_dev, path.stat().st_ino)) in seen and identity[1]:
            raise ValueError(f"{path} is the same input as {seen[identity]}. Name each once.")
        seen[identity] = path
    return dict(zip(_names(paths), paths, strict=True))


def _samples_in(source: Path) -> list[Path]:
    """GEO keeps the files of all samples in one folder, each with its prefix."""
    if not source.is_dir():
        return [source]
    found = [
        path
        for path in matrices_in(source)
        if "matrix" in path.name.lower() or path.name.startswith("GSM")
    ]
    accessions = {path.name.partition("_")[0] for path in found}
    others = [
        path
        for path in sorted(source.iterdir())
        if _GEO_FILE.fullmatch(path.name)
        and path.name.partition("_")[0] not in accessions
        and (not found or ".h5" in path.name)
    ]
    names = [_telling(path.name) for path in (*found, *others)]
    is_one_each = len({path.name.partition("_")[0] for path in others}) == len(others)
    is_study = len(names) > 1 and all(names) and len(set(names)) == len(names) and is_one_each
    return sorted([*found, *others]) if is_study else [source]


def _telling(part: str) -> str:
    return _USUAL.sub("", _SUFFIXES.sub("", part))


def _names(paths: list[Path]) -> list[str]:
    """The last telling part of each path, with as many before it as set it apart."""
    whole = [Path(os.path.abspath(path)).parts[1:] for path in paths]  # noqa: PTH100, keeps links
    telling = [[name for name in map(_telling, parts) if name] or list(parts) for parts in whole]
    names = [parts[-1] for parts in telling]
    for choices in (telling, whole):
        for depth in range(1, max(map(len, choices)) + 1):
            counts = Counter(names)
            longer = ["_".join(parts[-depth:]) for parts in choices]
            # Parts that the namesakes have in common would only lengthen their names.
            for name in [name for name, count in counts.items() if count > 1]:
                places = [place for place, other in enumerate(names) if other == name]
                if len({longer[place] for place in places}) > 1:
                    for place in places:
                        names[place] = longer[place]
    return names
