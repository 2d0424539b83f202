"""`datasets.deng`."""

import gzip
import io
import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ._download import PublishedFile, Source, check_hash, load, members, sha256

URL = "https://ftp.ncbi.nlm.nih.gov/geo/series/GSE45nnn/GSE45719/suppl/GSE45719_RAW.tar"
N_CELLS = 268
# Take the hexadecimal SHA-256 of each cell's uncompressed file, and join them in the order of the
# accessions. This is the SHA-256 of that text.
DIGEST = "ac642551f0b2ec608457fc07743a87090b859dce6451171031dd69921da30298"
# In the order of development.
_STAGES = {
    "zy": "zygote",
    "early2cell": "zygote",
    "mid2cell": "2cell",
    "late2cell": "2cell",
    "4cell": "4cell",
    "8cell": "8cell",
    "16cell": "16cell",
    "earlyblast": "blast",
    "midblast": "blast",
    "lateblast": "blast",
}
# A stage and an embryo's number: that leaves out split, pooled and non-embryonic samples.
_CELL_FILE = re.compile(
    rf"(?P<gsm>GSM\d+)_(?P<stage>{'|'.join(_STAGES)})(\d+|_\d+r?-\d+)(?P<smartseq2>_smartseq2)?"
    r"_expression\.txt(\.gz)?"
)
_COLUMNS = ["#Gene_symbol", "Refseq_IDs", "RPKM", "reads"]


def deng(source: Source = None, *, verify: bool = True) -> AnnData:
    """The 268 mouse embryo cells of Deng et al. 2014 (Science 343:193; GEO GSE45719).

    Downloads about 98 MB once, and caches the result in `sc.settings.datasetdir`. The split,
    pooled, C57 two-cell, liver and fibroblast samples are left out, and of a repeated gene symbol
    the first row is kept.

    Parameters
    ----------
    source
        A local copy of `GSE45719_RAW.tar`, or the URL of a mirror. A copy in
        `sc.settings.datasetdir` is found without it.
    verify
        Whether to insist on the known cells and hashes. Unverified data is not cached.

    Returns
    -------
    268 cells × 22,431 genes, with RPKM in `X`, reads in `layers["counts"]`, and the authors' stages
    in `obs["label_fine"]` (ten) and `obs["label"]` (the paper's six).

    Examples
    --------
    >>> embryos = sc_sproga.datasets.deng()
    """
    return load(
        "deng", [PublishedFile(URL, "source", source)], partial(_parse, verify=verify), verify
    )


def _parse(archive: Path, verify: bool) -> AnnData:
    cells, genes = {}, None
    for name, file in members(archive):
        if not (match := _CELL_FILE.fullmatch(name.name)):
            continue
        content = gzip.decompress(file.read()) if name.suffix == ".gz" else file.read()
        table = pd.read_csv(io.BytesIO(content), sep="\t", usecols=_COLUMNS, keep_default_na=False)
        table = table.drop_duplicates(_COLUMNS[0])
        genes = table[_COLUMNS[:2]] if genes is None else genes
        if not genes[_COLUMNS[0]].equals(table[_COLUMNS[0]]):
            raise ValueError(f"{name.name} does not list the same genes as the other files")
        cells[match["gsm"]] = match, sha256(content), table[_COLUMNS[2:]].to_numpy(np.float32)
    if genes is None or (verify and len(cells) != N_CELLS):
        raise ValueError(f"the archive has {len(cells)} of the {N_CELLS} cells")
    matches, hashes, values = zip(*(cells[gsm] for gsm in sorted(cells)), strict=True)
    if verify:
        check_hash("the cells' files", "".join(hashes).encode(), DIGEST)

    stages = [match["stage"] for match in matches]
    obs = {
        "label": pd.Categorical(
            [_STAGES[stage] for stage in stages], [*dict.fromkeys(_STAGES.values())]
        ),
        "label_fine": pd.Categorical(stages, list(_STAGES)),
        "protocol": pd.Categorical(
            ["Smart-seq" + "2" * bool(match["smartseq2"]) for match in matches]
        ),
    }
    rpkm, reads = map(sparse.csr_matrix, np.stack(values).transpose(2, 0, 1))
    symbols, refseq = (genes[column].tolist() for column in _COLUMNS[:2])
    var = pd.DataFrame({"refseq": refseq}, symbols)
    return AnnData(rpkm, pd.DataFrame(obs, sorted(cells)), var, layers={"counts": reads})
