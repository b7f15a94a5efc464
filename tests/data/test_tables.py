import bz2
import gzip
import io
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lead_jax._problems.loading import load
from lead_jax.data import _sources, split
from lead_jax.data._choices import Columns
from lead_jax.data._dataset import dense

FILES = Path(__file__).parent / "files"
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
        CLEAN.replace(",", "   "),
        CLEAN.replace("1200", '"$1,200"').replace("-2.25", "($2.25)").replace("0.5", "<0.5"),
        CLEAN.replace("café", '"café').replace("40,tea", '40,tea"'),
        CLEAN.replace("3,tea", '3,"tea'),
        CLEAN + "7,8,NA\n9,10\n",
        '"size" "weight" "kind"\n"1" 1.5 1200 "café"\n"2" -2.25 3 "tea"\n"3" 0.5 40 "tea"\n',
        "id,size,weight,kind\n7,1.5,1200,café\n3,-2.25,3,tea\n9,0.5,40,tea\n",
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
        (CLEAN.replace("40", "4O"), "row 4, column 'weight': '4O' is not a number"),
        (CLEAN.replace("40", "inf"), "row 4, column 'weight'"),
        (CLEAN.replace("3,tea", "3,tea,7"), "row 3, column 4"),
        ("x,y\n1,tea\n2,Tea\n3,TEA\n4,café\n", "'TEA', 'Tea', 'tea', which differ only in their"),
        ("a;b;y\n1,234;2;0\n5;6;1\n", "row 2, column 'a': '1,234' could be 1234 or 1.234"),
        ("a,A,y\n1,2,3\n", "both called"),
        ("d,y\n01/02/2024,0\n03/04/2024,1\n", "row 2, column 'd'.* --dates dmy"),
        ("p,y\n$1,0\n€2,1\n", "row 3, column 'p'.* one currency"),
        ('a,b,y\n1,"2,0\n3,4,1\n5,6"\n7,8,0\n', "row 2: a quote opens"),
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
    assert (dataset.features.toarray().tolist(), dataset.labels.tolist()) == (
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
    with pytest.raises(ValueError, match="limit of 16,777,216 columns"):
        read(tmp_path, "1 2000000000:1\n", "wide.libsvm")
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("x.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="limit is 8 GiB"):
        load(str(tmp_path / "a.npz"), Columns())
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(_sources.MAX_TEXT_BYTES + 1)
    with pytest.raises(ValueError, match="limit for text"):
        load(str(tmp_path / "big.csv"), Columns())


@pytest.mark.parametrize("how", ["sorted", "shuffled", "dirichlet:0.001"])
def test_splits_keep_every_example_and_feed_every_agent(how):
    labels = np.arange(103) % 3
    shares = split(np.arange(103), labels, 8, how)
    parts = [shares.load(agent) for agent in range(8)]
    assert sorted(np.concatenate(parts)) == list(range(103))
    assert [len(part) for part in parts] == shares.counts
    purity = np.mean([np.bincount(labels[part]).max() / len(part) for part in parts])
    assert (purity > 0.75) == (how != "shuffled")


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data/table.csv", content)
        archive.writestr("__MACOSX/._table.csv", "litter")
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "pack"), [("t.csv.gz", gzip.compress), ("t.bz2", bz2.compress), ("t.zip", zipped)]
)
def test_compressed_files(name, pack, tmp_path):
    assert read(tmp_path, pack(CLEAN.encode()), name).features.tolist() == FEATURES
    with pytest.raises(ValueError, match="cannot be unpacked"):
        read(tmp_path, pack(CLEAN.encode())[:-30], name)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_every_kind_of_column_in_every_format(suffix, tmp_path):
    frame = pd.DataFrame(
        {
            "dose": [1.125, None, 4.375, 9.0],
            "site": ["north", "South", None, "south"],
            "smoker": [True, False, True, True],
            "seen": pd.to_datetime(["1970-01-02", "1970-02-01", None, "1970-01-02"]),
            "ill": [0, 1, 1, None],
        }
    )
    save = {"csv": frame.to_csv, "xlsx": frame.to_excel, "parquet": frame.to_parquet}[suffix]
    save(path := tmp_path / f"table.{suffix}")
    dataset = load(str(path), Columns("ill"))
    assert dataset.feature_names == ("dose", "site=", "site=north", "site=South", "smoker", "seen")
    expected = [[1.125, 0, 1, 0, 1, 1], [2.75, 0, 0, 1, 0, 31], [4.375, 1, 0, 0, 1, 16]]
    assert (dataset.features.tolist(), dataset.labels.tolist()) == (expected, [0, 1, 1])
    for word in (
        "1 of 4 rows",
        "'dose' has 1 missing",
        "3 categories",
        "'True' is read as 1",
        "dates",
    ):
        assert sum(word in note for note in dataset.notes) == 1


def test_the_rules_for_gaps():
    def doses(**choices):
        dataset = load(str(FILES / "text_and_gaps.csv"), Columns(**choices))
        return dataset.features[:, dataset.feature_names.index("dose")].tolist()

    assert doses()[4] == pytest.approx(61.5 / 9)
    assert doses(missing="zero")[4] == 0
    assert doses(missing="drop")[3:5] == [4.5, 7.5]
    assert doses(na=("13.5",))[-1] == 6
    with pytest.raises(ValueError, match="row 6, column 'dose'"):
        doses(missing="refuse")


@pytest.mark.parametrize("target", [None, "3", "red"])
def test_without_a_header_every_row_is_data(target):
    dataset = load(str(FILES / "no_header.csv"), Columns(target))
    np.testing.assert_allclose(dataset.features.mean(axis=0), [4.0, 4.4])


@pytest.mark.parametrize(
    ("content", "target", "rows"),
    [
        ("x,s,p\nx,y,e\nb,s,e\nx,y,p\n", None, 4),
        ("cap,stem,class\nx,y,e\nb,s,e\nx,2,p\n", None, 3),
        ("2019,2020,2021\n1,2,3\n4,5,6\n", "2021", 2),
        ("0,1,2\n1.5,2,3\n4,5,6\n", None, 2),
        ("?,2,?,a\n1,2,3,a\n4,5,6,b\n7,8,9,b\n", None, 4),
        ("low,2,no\nhigh,3,no\nlow,5more,yes\nhigh,5more,no\nlow,2,no\nlow,4,no\n", None, 6),
        ('note,x,y\n"one\ntwo",1,0\nthree,2,1\n', None, 2),
    ],
)
def test_a_header_is_told_from_data(content, target, rows, tmp_path):
    assert len(read(tmp_path, content, target=target).labels) == rows


def test_an_identifier_is_left_out_unless_kept():
    dataset = load(str(FILES / "id_column.csv"), Columns())
    assert dataset.feature_names == ("size",)
    assert "'id' looks like an identifier" in dataset.notes[-1]
    assert load(str(FILES / "id_column.csv"), Columns(keep=("ID",))).features.shape == (16, 2)


def test_dates_take_their_order_from_the_column_or_the_flag(tmp_path):
    dated = "d,y\n01/02/1970,0\n{}/01/1970,1\n"
    assert read(tmp_path, dated.format(13)).features.tolist() == [[31], [12]]
    assert read(tmp_path, dated.format(3), day_first=False).features.tolist() == [[1], [59]]


def test_leaf_gives_an_agent_for_each_user():
    dataset = load(str(FILES / "leaf.json"), Columns())
    assert dataset.sites.tolist() == ["u0", "u0", "u1", "u1"]
    assert dataset.features[2].tolist() == [0.2, 2.0]


@pytest.mark.parametrize(
    ("train", "test", "contents"),
    [
        ("train.csv", "test.csv", ("a,b,y\n1,2,0\n3,4,1\n", "y,b,a\n1,,7\n")),
        ("a9a", "a9a.t", ("0 1:1 2:2\n1 1:3 2:4\n", "1 1:7 2:3 9:1\n")),
    ],
)
def test_a_folders_test_file_is_not_trained_on(train, test, contents, tmp_path):
    for name, content in zip((train, test), contents, strict=True):
        (tmp_path / name).write_text(content)
    for dataset in (
        load(str(tmp_path), Columns("y")),
        load(str(tmp_path / train), Columns("y"), str(tmp_path / test)),
    ):
        assert (dataset.sites, dataset.labels.tolist()) == (None, [0, 1])
        assert (dense(dataset.test[0]).tolist(), dataset.test[1].tolist()) == ([[7, 3]], [1])
    assert len(set(load(str(tmp_path), Columns("y", all_files=True)).sites)) == 2
