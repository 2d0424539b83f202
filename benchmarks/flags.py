"""How well the flags find artefacts: `python -m benchmarks.flags [SECTION]...`."""

import os
import sys
import warnings
from functools import partial
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.cluster import MiniBatchKMeans

import sc_sproga
from sc_sproga._adata.features import mitochondrial
from sc_sproga._groups.flags import Flags
from sc_sproga._groups.grouping import Grouping
from sc_sproga._groups.markers import Markers

from . import data
from .measure import machine, measure_here, print_table, ratio, seconds

COUNT_SETS = (
    "pbmc3k", "zheng_facs10", "cbmc_citeseq", "mixology_celseq2_5cl", "baron_human",
    "endocrinogenesis", "merfish_poa", "pbmc4k", "young_kidney", "zheng_sorted9", "null_293t",
    "kang_ifnb", "onek1k_40", "combat_covid", "macosko_species",
)  # fmt: skip
DAMAGE = "mitochondrial:|few genes:"


def spoiled(adata: ad.AnnData, seed: int = 0) -> ad.AnnData:
    """With 8% doublets and 6% damaged cells, which `obs["kind"]` marks.

    A doublet is two random cells thinned to 80%. A damaged cell is thinned to 12%, but for its
    mitochondrial counts, which are doubled.
    """
    rng, X = np.random.default_rng(seed), sparse.csr_matrix(adata.X)

    def drawn(share: float) -> sparse.csr_matrix:
        return X[rng.integers(adata.n_obs, size=round(share * adata.n_obs))]

    doublets, damaged = drawn(0.08) + drawn(0.08), drawn(0.06)
    doublets.data = rng.binomial(doublets.data.astype(int), 0.8).astype(X.dtype)
    thinned = rng.binomial(damaged.data.astype(int), 0.12).astype(X.dtype)
    damaged.data = np.where(mitochondrial(adata.var)[damaged.indices], 2 * damaged.data, thinned)
    parts = {"sound": X, "doublet": doublets, "damaged": damaged}
    kinds = np.repeat(list(parts), [part.shape[0] for part in parts.values()])
    kinds[: adata.n_obs][np.asarray(adata.obs.get("doublet", np.zeros(adata.n_obs)), bool)] = (
        "doublet"
    )
    result = ad.AnnData(sparse.vstack(list(parts.values()), "csr"), var=adata.var)
    result.X.eliminate_zeros()
    result.obs["kind"] = pd.Categorical(kinds)
    return result


def flagged(adata: ad.AnnData, groupby: str | None = None, **options: bool) -> pd.DataFrame:
    """The table of clusters, with the share of each kind of cell."""
    sc_sproga.pp.prepare(adata, **options)
    sc_sproga.tl.sproga(adata, "auto")
    if adata.obs["sproga"].nunique() == 1:
        return pd.DataFrame()
    table = sc_sproga.get.clusters(adata, groupby)
    kinds = adata.obs.get("kind", adata.obs.get("doublet", pd.Series(False, adata.obs_names)))
    for kind, members in (("doublet", ["doublet", True]), ("damaged", ["damaged"])):
        shares = kinds.isin(members).groupby(adata.obs[groupby or "sproga"], observed=True).mean()
        table[kind] = shares.to_numpy()
    return table


def accuracy() -> None:
    published = pd.concat({name: flagged(data.read(name)) for name in COUNT_SETS})
    made = pd.concat({name: flagged(spoiled(data.read(name))) for name in COUNT_SETS})
    both, sound = pd.concat([published, made]), published[published["doublet"] <= 0.5]
    clones = flagged(data.read("combat_covid"), keep_receptors=True)
    types = pd.concat(flagged(data.read(name), "label") for name in ("pbmc3k", "baron_human"))
    rows = {
        "Mostly doublets, and flagged so": (both[both["doublet"] > 0.5], "doublets:"),
        "Mostly damaged cells, and flagged so": (made[made["damaged"] > 0.5], DAMAGE),
        "Of the sets as published, with one of those flags": (sound, f"doublets:|{DAMAGE}"),
        "Of the sets as published, flagged `one gene`": (sound, "one gene:"),
        "Led by a light chain in `combat_covid`, and flagged `one gene`": (
            clones[clones["markers"].str.match("IG[KL]V")],
            "one gene:",
        ),
        "Published types of `pbmc3k` and `baron_human`, flagged `doublets` or `one gene`": (
            types,
            "doublets:|one gene:",
        ),
    }
    counts = (
        [title, f"{table['flags'].str.contains(pattern).sum()} of {len(table)}"]
        for title, (table, pattern) in rows.items()
    )
    print_table("Flags", ["Clusters", "Count"], counts)


def against_siblings() -> None:
    """Published types stand under the classes of `classes.csv`, or else under one parent."""
    classes = pd.read_csv(Path(os.environ["SC_SPROGA_DATA"]) / "classes.csv", dtype=str)
    classes, flags = classes.set_index(list(classes.columns[:2])).iloc[:, 0], {}
    for name in (*COUNT_SETS, "deng", "wang_citeseq"):
        adata = data.read(name)
        if "label" in adata.obs and adata.obs["label"].nunique() > 1:
            parents = classes[name].to_dict() if name in classes else {}
            types = adata.obs["label"].astype(str)
            adata.obs["label_parent"] = types.map(parents).fillna(types) if parents else "all"
            sc_sproga.pp.prepare(adata)
            flags[name] = Flags(Markers.of(Grouping.checked(adata, "label")))
    texts = pd.concat(
        {name: pd.Series(f.texts, f.markers.grouping.names) for name, f in flags.items()}
    )
    found = texts[texts.str.contains("in its siblings|stripped nuclei|groups of samples")]
    rows = ([f"`{name}`", label, text] for (name, label), text in found.items())
    title = f"{len(found)} of {len(texts)} published types get a flag that subtypes can get"
    print_table(title, ["Set", "Type", "Flags"], rows)


def speed() -> None:
    adata = ad.read_h5ad(data.mixed_counts(68_579, Path("data")))
    sc_sproga.pp.prepare(adata)
    runs = [measure_here(partial(sc_sproga.tl.sproga, adata.copy(), "auto")) for _ in range(4)][1:]
    sc_sproga.tl.sproga(adata, "auto")
    for count in (70, 700):
        found = MiniBatchKMeans(count, random_state=0).fit_predict(adata.obsm["sproga_pcs"])
        adata.obs[str(count)] = pd.Categorical(found)
    own, few, many = (
        [measure_here(partial(sc_sproga.get.clusters, adata, column)) for _ in range(3)]
        for column in ("sproga", "70", "700")
    )
    rows = [
        ["The run's clusters", seconds(own), "The run", seconds(runs), ratio(own, runs)],
        ["700 groups", seconds(many), "70 groups", seconds(few), ratio(many, few)],
    ]
    print_table("`get.clusters` at 68,579 cells", ["Of", "Time", "Anchor", "Time", "Ratio"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # spoiled cells are meant to be warned of
    print(machine())
    for section in (accuracy, against_siblings, speed):
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section()
