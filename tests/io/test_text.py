"""From bytes to text."""

import csv

import pytest

from helpers import read
from sc_sproga._io.read import read_input

WESTERN = ["Größe µ", "niño", "à jeun", "37°C", "5 µm", "café €", "Coração", "T\xa0– naïve", "ß"]


def table_of(names):
    return "cell,a,b\n" + "".join(f"{name},1,20\n" for name in names)


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        *((word, "cp1252") for word in WESTERN),
        ("клетка", "cp1251"),
        ("Ген", "cp1251"),
        ("Клетка", "koi8_r"),
        ("对照", "gbk"),
        ("基因样本", "gbk"),
        ("細胞", "big5"),
        ("대조군", "euc_kr"),
        ("유전자", "cp949"),
        ("細胞", "shift_jis"),
        ("遺伝子サンプル表", "cp932"),
        ("サンプル", "euc_jp"),
    ],
)
def test_encodings_are_guessed_aloud(tmp_path, word, encoding):
    names = [f"{word}_{i}" for i in range(30)]
    (tmp_path / "t").write_bytes(table_of(names).encode(encoding))
    for flags in ({"encoding": encoding}, {}):
        adata, _, notes, _ = read_input(tmp_path / "t", **flags)
        assert adata.obs_names.tolist() == names
        assert any("Guessed" in note and "--encoding" in note for note in notes) == (not flags)
    with pytest.raises(ValueError, match="not in utf-8"):
        read_input(tmp_path / "t", encoding="utf-8")


@pytest.mark.parametrize(("word", "encoding"), [("细胞", "gbk"), ("세포", "euc_kr")])
def test_a_word_too_short_to_tell_is_shown_as_it_was_read(tmp_path, word, encoding):
    (tmp_path / "t").write_bytes(table_of([word, "b"]).encode(encoding))
    adata, _, notes, _ = read_input(tmp_path / "t")
    assert f"which gives {adata.obs_names[0]!r}. If that is wrong, pass --encoding" in notes[0]
    assert read(tmp_path / "t", encoding=encoding).obs_names[0] == word


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32-be"])
@pytest.mark.parametrize("first", ["a", "Öl", "BM β"])  # "BM" also starts a bitmap
def test_unicode_takes_no_guess(tmp_path, encoding, first):
    names = [first, *(f"c{i}" for i in range(30))]
    (tmp_path / "t").write_bytes(table_of(names).encode(encoding))
    adata, _, notes, _ = read_input(tmp_path / "t")
    assert (adata.obs_names.tolist(), notes) == (names, [])


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_first_accent_after_megabytes(tmp_path, encoding):
    names = [*(f"{i}{'x' * 2000}" for i in range(1100)), "Gène"]
    assert read(tmp_path / "t", table_of(names).encode(encoding)).obs_names[-1] == "Gène"


def test_one_stray_byte_spoils_no_other_name(tmp_path):
    content = "cell,β-actin,b\nклетка,1,2\n".encode() + b"5 \xb5m,3,4\n"
    with pytest.warns(UserWarning, match="stray bytes, as in '\ufffdm'"):
        adata = read(tmp_path / "t", content)
    assert (adata.var_names[0], *adata.obs_names) == ("β-actin", "клетка", "5 \ufffdm")
    with pytest.raises(ValueError, match=r"not in utf-8, at .*5 \\xb5m"):
        read(tmp_path / "t", encoding="utf-8")


def test_long_fields_are_read_and_the_csv_module_keeps_its_limit(tmp_path):
    name = "x" * 200_000
    assert read(tmp_path / "t", table_of(["a", f'"{name}"'])).obs_names[1] == name
    with pytest.raises(csv.Error, match="field limit"):
        next(csv.reader([name]))
