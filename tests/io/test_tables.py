"""Tables with rows and columns that are no expression."""

import numpy as np
import pandas as pd
import pytest

from helpers import make_counts, quiet, read


@pytest.fixture
def table():
    return make_counts((20, 10), 12).to_df().astype(int)


@pytest.mark.parametrize("corner", ["Cell_Index", "cell_label", "EntityID", "Unnamed: 0", "tube"])
@pytest.mark.parametrize("is_rising", [True, False])
def test_cells_named_by_numbers(table, tmp_path, corner, is_rising):
    numbers = np.arange(30) if is_rising else np.random.default_rng(0).permutation(30) * 977 + 10**9
    text = "####\n## Pipeline, 1.9\n" * 40 + table.set_axis(numbers).to_csv(index_label=corner)
    adata = read(tmp_path / "t", text)
    assert adata.obs_names.tolist() == numbers.astype(str).tolist()
    assert (adata.to_df().to_numpy() == table.to_numpy()).all()


@pytest.mark.parametrize("n_cells", [2, 30])
@pytest.mark.parametrize("n_exons", [1, 25])
def test_featurecounts_with_numbered_genes_and_chromosomes(table, tmp_path, n_cells, n_exons):
    exons = {
        name: ";".join([value] * n_exons)
        for name, value in {"Chr": "1", "Start": "100", "End": "900", "Strand": "+"}.items()
    }
    counts = table[:n_cells].T.set_axis(np.arange(12) * 7 + 5000)
    whole = pd.DataFrame(exons | {"Length": 801}, counts.index).join(counts)
    text = '# Program:featureCounts v2.0.1; Command:"featureCounts" "-a" "g.gtf"\n'
    with pytest.warns(UserWarning, match="Left out 5 column.*'Start', 'End', 'Strand', 'Length'"):
        adata = read(tmp_path / "t", text + whole.to_csv(sep="\t", index_label="Geneid"))
    assert (adata.to_df().to_numpy() == table[:n_cells].to_numpy()).all()
    assert (adata.var_names[0], adata.var["Length"].iloc[0]) == ("5000", 801)


@pytest.mark.parametrize("genes_in_rows", [True, False])
def test_summaries_of_htseq_and_star(table, tmp_path, genes_in_rows):
    whole = table.assign(__no_feature=10**6, __alignment_not_unique=5)
    whole.insert(0, "N_unmapped", 10**5)
    text = whole.T.to_csv(index_label="gene") if genes_in_rows else whole.to_csv()
    with quiet():
        assert read(tmp_path / "t", text).to_df().to_dict() == table.to_dict()


def test_annotations_of_cells_are_kept(table, tmp_path):
    whole = table.reset_index(names="barcode").assign(batch=[1, 2] * 15, nCount_RNA=99, note="a, b")
    with pytest.warns(UserWarning, match="'batch', 'nCount_RNA', 'note'"):
        adata = read(tmp_path / "t", whole.to_csv())
    assert adata.to_df().to_dict() == table.to_dict()
    assert adata.obs.iloc[1][["batch", "note"]].tolist() == [2, "a, b"]


@pytest.mark.parametrize("form", ["%.3f", "%.17g", "%.4e", "%d"])
@pytest.mark.parametrize(
    "options", [{}, {"sep": ";", "decimal": ","}, {"sep": " "}, {"quoting": 1}]
)
def test_numbers_are_those_of_pandas(tmp_path, form, options):
    rng = np.random.default_rng(0)
    values = (
        rng.normal(size=(90, 7))
        * 10.0 ** rng.integers(-9, 9, (90, 7))
        * (rng.random((90, 7)) < 0.7)
    )
    names = [f'cell "{i}"\nb' if i % 40 == 39 else f"é {i}" for i in range(90)]
    pd.DataFrame(values, names, list("abcdefg")).to_csv(
        tmp_path / "t", float_format=form, index_label="cell", **options
    )
    expected = pd.read_csv(tmp_path / "t", index_col=0, **options)
    adata = read(tmp_path / "t")
    np.testing.assert_allclose(adata.X.toarray(), expected, 2e-7)
    assert adata.obs_names.tolist() == names


@pytest.mark.parametrize(
    "field", ["1e", "--1", "1 2", "1.2.3", "0x1F", '"1', "1e999", "1_0", "1\x002", "True"]
)
def test_a_late_field_that_is_no_number(tmp_path, field):
    with pytest.raises(ValueError, match="line 82"):
        read(tmp_path / "t", "cell,a,b\n" + "x,1.5,2\n" * 80 + f"y,{field},3\n")
