"""The data sets. Downloads go to a server on loopback, and nowhere else."""

import gzip
import io
import runpy
import tarfile
import threading
from hashlib import sha256
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import requests
import scanpy as sc
from click.testing import CliRunner

from helpers import make_counts, tenx_files
from sc_sproga import datasets
from sc_sproga.datasets import _deng, _pbmc68k


class Publisher(BaseHTTPRequestHandler):
    def do_GET(self):
        content = self.server.files.get(self.path)
        if content is None or "python" in self.headers["User-Agent"].lower():
            self.send_error(403)
            return
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content[: self.server.cut_after])

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Publisher) as server:
        server.files, server.cut_after = {}, None
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        base = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(_deng, "URL", f"{base}/deng.tar")
        monkeypatch.setattr(_pbmc68k, "URL", f"{base}/pbmc.tar.gz")
        monkeypatch.setattr(_pbmc68k, "LABELS_URL", f"{base}/labels.tsv")
        yield server
        server.shutdown()


def tar(files, mode="w"):
    """An archive. Text in place of bytes makes a link."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode) as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            if isinstance(content, str):
                member.type, member.linkname, content = tarfile.SYMTYPE, content, b""
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def cached():
    return sorted(path.name for path in sc.settings.datasetdir.rglob("*"))


@pytest.fixture
def manifest(data_folder):
    return pd.read_csv(data_folder / "deng_geo_manifest.tsv", sep="\t", index_col="geo_file")


@pytest.fixture
def geo(data_folder, manifest, server, monkeypatch):
    """The six real files, with the expected hash narrowed to the four cells among them."""
    files = {
        path.name: path.read_bytes() for path in (data_folder / "deng_geo_sample").glob("*.gz")
    }
    hashes = manifest["sha256"][[f"{name}.gz" in files for name in manifest.index]].sort_index()
    monkeypatch.setattr(_deng, "N_CELLS", 4)
    monkeypatch.setattr(_deng, "DIGEST", sha256("".join(hashes).encode()).hexdigest())
    server.files["/deng.tar"] = tar(files)
    return files


@pytest.fixture
def tenx(server, monkeypatch):
    counts = make_counts((5, 4, 3), 30)
    counts.var_names = ["same", *counts.var_names[1:]]
    types = np.array(["CD8+ Cytotoxic T", "CD19+ B", "CD34+"])[counts.obs["type"].cat.codes]
    table = pd.DataFrame(
        {"TSNE.1": 1.5, "TSNE.2": -2.0, "barcodes": counts.obs_names, "celltype": types}
    )
    files, labels = tenx_files(counts), table.to_csv(sep="\t", index=False).encode()
    files["genes.tsv"] = files["genes.tsv"].replace(b"\tg1\n", b"\tsame\n")
    hashed = {
        name: sha256((files | {"the labels": labels})[name]).hexdigest() for name in _pbmc68k.HASHES
    }
    monkeypatch.setattr(_pbmc68k, "HASHES", hashed)
    monkeypatch.setattr(_pbmc68k, "N_VALUES", np.count_nonzero(counts.X))
    files = {f"filtered_matrices_mex/hg19/{name}": content for name, content in files.items()}
    server.files |= {"/pbmc.tar.gz": tar(files, "w:gz"), "/labels.tsv": labels}
    return counts, files


@pytest.mark.parametrize(("name", "files"), [("deng", "geo"), ("pbmc68k", "tenx")])
def test_the_data_scripts(name, files, request, tmp_path):
    command = runpy.run_path(Path(__file__).parents[2] / "data_scripts" / f"{name}.py")["main"]
    arguments = ["--folder", str(tmp_path / "chosen")]
    refused = CliRunner().invoke(command, arguments)
    assert refused.exit_code == 1
    assert f"Error: Could not load the {name} data" in refused.output
    request.getfixturevalue(files)
    assert "n_obs × n_vars" in CliRunner().invoke(command, arguments).output
    assert [path.name for path in (tmp_path / "chosen").iterdir()] == [f"sproga_{name}.h5ad"]


def test_the_rule_picks_the_268_cells_from_all_names(data_folder, manifest):
    names = (data_folder / "deng_geo_sample/all_file_names.txt").read_text().split()
    picked = {name: match["stage"] for name in names if (match := _deng._CELL_FILE.fullmatch(name))}
    assert (len(names), picked) == (317, manifest["label_fine"].to_dict())
    assert sha256("".join(manifest["sha256"].sort_index()).encode()).hexdigest() == _deng.DIGEST


def test_deng_from_the_real_files_and_then_from_the_cache(geo, server, data_folder):
    adata = datasets.deng()
    expected = ad.read_h5ad(data_folder / "deng.h5ad")[adata.obs_names]
    assert adata.shape == (4, 22_431)
    assert list(adata.var_names) == list(expected.var_names)
    assert (
        (adata.X != expected.X).nnz
        == (adata.layers["counts"] != expected.layers["counts"]).nnz
        == 0
    )
    for column in ("label", "label_fine", "protocol"):
        assert adata.obs[column].tolist() == expected.obs[column].tolist()
    server.files.clear()
    assert (datasets.deng().X != adata.X).nnz == 0
    assert cached() == ["sproga_deng.h5ad"]


def test_deng_with_a_changed_or_missing_cell(geo, server):
    name = "GSM1112766_zy1_expression.txt.gz"
    changed = gzip.compress(gzip.decompress(geo[name]).replace(b"3204", b"3205", 1))
    server.files["/deng.tar"] = tar(geo | {name: changed})
    with pytest.raises(OSError, match="SHA-256"):
        datasets.deng()
    server.files["/deng.tar"] = tar({name: geo[name]})
    with pytest.raises(OSError, match="1 of the 4 cells"):
        datasets.deng()
    assert datasets.deng(verify=False).n_obs == 1
    assert cached() == []


def test_pbmc68k_downloaded_and_from_local_copies(tenx, server, tmp_path):
    adata = datasets.pbmc68k()
    assert (adata.X.toarray() == tenx[0].X).all()
    assert list(adata.var_names[:2]) == ["same", "same-1"]
    assert adata.obs["label_coarse"].value_counts().to_dict() == {"T": 5, "B": 4, "CD34+": 3}

    (sc.settings.datasetdir / "sproga_pbmc68k.h5ad").unlink()
    (sc.settings.datasetdir / "pbmc.tar.gz").write_bytes(server.files.pop("/pbmc.tar.gz"))
    (tmp_path / "labels.gz").write_bytes(gzip.compress(server.files.pop("/labels.tsv")))
    assert datasets.pbmc68k(labels=tmp_path / "labels.gz").obs.equals(adata.obs)


def test_the_real_labels_have_the_known_hash_and_types(data_folder):
    content = gzip.decompress((data_folder / "68k_pbmc_barcodes_annotation.tsv.gz").read_bytes())
    assert sha256(content).hexdigest() == _pbmc68k.HASHES["the labels"]
    others = set(pd.read_csv(io.BytesIO(content), sep="\t")["celltype"]) - set(_pbmc68k._COARSE)
    assert sorted(name[:3] for name in others) == ["CD4"] * 4 + ["CD8"] * 2


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("cut off", "IncompleteRead"),
        ("refused", "403"),
        ("wrong hash", "SHA-256 hash of the labels"),
        ("../outside", "points outside"),
        ("absolute", "points outside"),
        ("link", "points outside"),
    ],
)
def test_a_failure_leaves_nothing_and_says_what_to_do(tenx, server, tmp_path, fault, message):
    outside = str(tmp_path / "outside")
    if fault == "cut off":
        server.cut_after = 200
    elif fault == "refused":
        del server.files["/labels.tsv"]
    elif fault == "wrong hash":
        server.files["/labels.tsv"] += b"\n"
    else:
        member = {"absolute": {outside: b"x"}, "link": {"link": outside}}.get(fault, {fault: b"x"})
        server.files["/pbmc.tar.gz"] = tar(tenx[1] | member, "w:gz")
    with pytest.raises(OSError, match=rf"{message}.*Download .* yourself, then pass the path"):
        datasets.pbmc68k()
    assert list(tmp_path.rglob("*")) == []


def test_a_refused_download_closes_its_connection():
    with pytest.raises(OSError, match="403") as refusal:
        datasets.deng()
    assert isinstance(cause := refusal.value.__cause__, requests.HTTPError)
    assert cause.response.raw.closed


@pytest.mark.parametrize(
    ("setting", "shape", "n_informative", "sizes", "nuisance"),
    [
        (1, (1200, 200), 20, [200] * 6, 0.25),
        (2, (1000, 200), 20, [20, 60, 120, 100, 300, 400], 0.25),
        (3, (1000, 200), 2, [500, 500], 0.01),
        (4, (10_000, 500), 100, [200, 600, 1200, 1000, 3000, 4000], 0.25),
    ],
)
def test_simulations(setting, shape, n_informative, sizes, nuisance):
    adata = datasets.simulate(setting, 3)
    informative = adata.var["informative"].to_numpy()
    assert (adata.shape, informative.sum()) == (shape, n_informative)
    assert adata.obs["label"].value_counts(sort=False).tolist() == sizes
    assert adata.X[:, ~informative].std() == pytest.approx(nuisance, 0.02)
    assert np.linalg.matrix_rank(adata.X[:, informative]) == 2
    assert (datasets.simulate(setting, 3).X == adata.X).all()
    assert (datasets.simulate(setting, 4).X != adata.X).all()
