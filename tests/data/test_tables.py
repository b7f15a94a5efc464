import zipfile

import numpy as np
import pytest

from lead_jax import topology
from lead_jax.data import _dataset, split
from lead_jax.data._graph import load_topology
from lead_jax.data._load import load
from lead_jax.data._table import Columns

CLEAN = "size,weight,kind\n1.5,1200,café\n-2.25,3,tea\n0.5,40,tea\n"
FEATURES, LABELS = [[1.5, 1200], [-2.25, 3], [0.5, 40]], ["café", "tea", "tea"]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(folder, content, name="table.csv", **choices):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load(str(path), Columns(**choices))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        EUROPEAN,
        EUROPEAN.replace("1200", "1.200"),
        "sep=;\n" + EUROPEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\n\n,,\n"),
        CLEAN.replace("\n", ",\n"),
        "Sales, by kind\nExported today,,\n\n" + CLEAN,
        CLEAN.replace("kind", " KIND ").replace("1200", '"1,200"').replace("-", "\u2212"),
        ",size,weight,kind\n0,1.5,1200,café\n1,-2.25,3,tea\n2,0.5,40,tea\n",
    ],
)
@pytest.mark.parametrize("target", ["kind", None])
def test_tables_read_as_the_clean_one_does(content, target, tmp_path):
    dataset = read(tmp_path, content, target=target)
    assert (dataset.features.tolist(), dataset.labels.tolist()) == (FEATURES, LABELS)
    assert dataset.feature_names == ("size", "weight")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-2.25", ""), r"table\.csv, row 3, column 'size': the value is missing"),
        (CLEAN.replace("40", "4O"), "row 4, column 'weight': '4O' is not a number"),
        (CLEAN.replace("40", "inf"), "row 4, column 'weight'"),
        (CLEAN.replace("3,tea", "3"), "row 3, column 'kind': the value is missing"),
        (CLEAN.replace("3,tea", "3,tea,7"), "row 3, column 4"),
        (CLEAN.replace("40,tea", "40,Tea"), "row 4, column 'kind': 'Tea' is 'tea' above"),
        ("a;b;y\n1,234;2;0\n5;6;1\n", "row 2, column 'a': '1,234' could be 1234 or 1.234"),
        ("a,A,y\n1,2,3\n", "both called"),
        ("1,2,3\n4,5,6\n", "Add a header"),
        ("a,b\n", "no data"),
        ("", "needs a header"),
        (b"PK\x03\x04\0\0" + bytes(range(1, 99)), "not a text file"),
    ],
)
def test_bad_tables_name_the_place(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_misspelt_column_gets_a_suggestion(tmp_path):
    with pytest.raises(ValueError, match="Did you mean 'kind'"):
        read(tmp_path, CLEAN, target="knid")


def test_a_folder_gives_an_agent_for_each_file_with_columns_matched_by_name(tmp_path):
    (tmp_path / "site10.csv").write_text("B,a,y\n4,3,no\n")
    (tmp_path / "site2.tsv").write_text("a\tb\ty\n1\t2\tyes\n")
    dataset = load(str(tmp_path), Columns())
    assert dataset.features.tolist() == [[1, 2], [3, 4]]
    assert dataset.sites.tolist() == ["site2.tsv", "site10.csv"]


def test_libsvm_and_npz(tmp_path):
    dataset = read(tmp_path, "\ufeff+1 1:0.5 3:2\r\n\r\n-1 2:1\r\n", "a9a")
    assert (dataset.features.tolist(), dataset.labels.tolist()) == (
        [[0.5, 0, 2], [0, 1, 0]],
        [1, -1],
    )
    with pytest.raises(ValueError, match="row 2"):
        read(tmp_path, "1 1:2\n0 1:x\n", "a9a")
    np.savez(tmp_path / "a.npz", X=FEATURES, y=LABELS)
    assert load(str(tmp_path / "a.npz"), Columns()).labels.tolist() == LABELS
    np.savez(tmp_path / "a.npz", X=FEATURES, y=np.array(LABELS, object))
    with pytest.raises(ValueError, match="never unpickled"):
        load(str(tmp_path / "a.npz"), Columns())


def test_oversized_files_are_refused_before_they_are_read(tmp_path):
    with pytest.raises(ValueError, match="limit is 8 GiB"):
        read(tmp_path, "1 2000000000:1\n", "wide.libsvm")
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("x.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="limit is 8 GiB"):
        load(str(tmp_path / "a.npz"), Columns())
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(_dataset.MAX_TEXT_BYTES + 1)
    with pytest.raises(ValueError, match="limit for text"):
        load(str(tmp_path / "big.csv"), Columns())


@pytest.mark.parametrize(
    "content",
    [
        "0 1\n1 2\n2 0\n",
        "# a triangle\nsource,target\r\n1,2\r\n2,3\r\n3,1\r\n",
        "from;to\nOslo;Rome\nRome;Bern\nBern;Oslo\n",
        "0 1 {}\n1 2 {}\n0 2 {}\n",
        "1/3 1/3 1/3\n" * 3,
        "0,333333;0,333333;0,333333\n" * 3,
    ],
)
def test_topology_files(content, tmp_path):
    (tmp_path / "graph.txt").write_text(content)
    graph = load_topology(str(tmp_path / "graph.txt"), 8)
    np.testing.assert_allclose(graph.matrix(), topology.ring(3).matrix(), atol=1e-6)


@pytest.mark.parametrize("cell", ["", "n/a", "#DIV/0!"])
def test_no_link_is_dropped_silently(cell, tmp_path):
    (tmp_path / "graph.csv").write_text(f"source,target\n{cell},1\n1,2\n2,0\n")
    with pytest.raises(ValueError, match="row 2, column 1"):
        load_topology(str(tmp_path / "graph.csv"), 8)


@pytest.mark.parametrize("how", ["sorted", "shuffled", "dirichlet:0.001"])
def test_splits_keep_every_example_and_feed_every_agent(how):
    labels = np.arange(103) % 3
    shares = split(np.arange(103), labels, 8, how)
    parts = [shares.load(agent) for agent in range(8)]
    assert sorted(np.concatenate(parts)) == list(range(103))
    assert [len(part) for part in parts] == shares.counts
    purity = np.mean([np.bincount(labels[part]).max() / len(part) for part in parts])
    assert (purity > 0.75) == (how != "shuffled")
