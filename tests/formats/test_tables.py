"""Tables as people save them."""

import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from flagtorch import FlagtorchError, FlagtorchWarning, read_data, read_draws
from flagtorch.formats.tables import table as tables

CLEAN = "âge,dose,arm,y\n1.5,-2,low,1\n0.25,3.125,high,0\n1000,4,low,1\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": SEMICOLONS.encode(),
    "thousands": SEMICOLONS.replace("1000", "1.000").encode(),
    "declared delimiter": f"sep=;\n{SEMICOLONS}".encode(),
    "title": f"Trial 7, site B\n\n{CLEAN}".encode(),
    "padded title": f"Trial 7,,,\n,,,\n{CLEAN},,,\n\n".encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "capitals": CLEAN.upper().encode(),
    "truth values": CLEAN.replace(",1\n", ",TRUE\n").replace(",0\n", ",FALSE\n").encode(),
    "other order": "\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.split()).encode(),
    "row names": "âge dose arm y\n1 1.5 -2 low 1\n2 0.25 3.125 high 0\n3 1000 4 low 1\n".encode(),
}


def read(path, **options):
    coding = {"columns": {"X": ["âge", "dose", "arm"]}, "categories": {"arm": ["low", "high"]}}
    return read_data(path, lambda X, y: None, **coding | options)


def assert_clean(data):
    assert data["X"].tolist() == [[1.5, -2, 0], [0.25, 3.125, 1], [1000, 4, 0]]
    assert data["y"].tolist() == [1, 0, 1]


@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_clean_result(tmp_path, form):
    (tmp_path / "d.csv").write_bytes(SAVED[form])
    assert_clean(read(tmp_path / "d.csv"))


def test_workbooks_and_json(tmp_path):
    rows = [
        ["âge", "dose", "arm", "y"],
        [1.5, -2, "low", True],
        [0.25, 3.125, "High", False],
        [1000, 4, "low", True],
    ]
    book = openpyxl.Workbook()
    for row in (["A title"], [], *rows):
        book.active.append(row)
    book.save(tmp_path / "d.xlsx")
    (tmp_path / "records.json").write_text(
        json.dumps([dict(zip(rows[0], r, strict=True)) for r in rows[1:]])
    )
    (tmp_path / "columns.json").write_text(
        json.dumps({c[0]: c[1:] for c in zip(*rows, strict=True)})
    )
    for name in ("d.xlsx", "records.json", "columns.json"):
        assert_clean(read(tmp_path / name))
    book.create_sheet("notes").append(["Read me"])
    book.save(tmp_path / "d.xlsx")
    assert_clean(read(tmp_path / "d.xlsx"))
    book.create_sheet("more").append([1, 2])
    book.save(tmp_path / "d.xlsx")
    with pytest.raises(FlagtorchError, match="--sheet"):
        read(tmp_path / "d.xlsx")
    assert_clean(read(tmp_path / "d.xlsx", sheet="sheet"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *(
            (CLEAN.replace("3.125", gap), r"line 3 .*column 'dose'.*missing")
            for gap in ("NA", "?", "")
        ),
        (CLEAN.replace("3.125", "3 mg"), "'3 mg' is not a number"),
        (CLEAN.replace("3.125", "inf"), "infinite"),
        (CLEAN.replace("high", "medium"), "not one of the levels"),
        (CLEAN.replace("dose", "dosis"), "no column 'dose'"),
        (CLEAN.replace("arm", "dose"), "two columns named"),
        (CLEAN[:-7], "line 4: 2 cell"),
        (CLEAN + "1001.75,5.125,Total,2\n", "summary row"),
        ("âge;dose;arm;y\n1.500;2;low;1\n2.250;3;low;0\n", "ambiguous"),
        ("1,2,3\n4,5,6\n", "no header"),
        ("", "no rows"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    (tmp_path / "d.csv").write_text(text, "utf-8")
    with pytest.raises(FlagtorchError, match=message):
        read(tmp_path / "d.csv")


def test_rows_are_dropped_on_request_only(tmp_path):
    (tmp_path / "d.csv").write_text(CLEAN + "NA,1,low,0\n", "utf-8")
    with pytest.warns(FlagtorchWarning, match="Dropped 1 of 4"):
        assert_clean(read(tmp_path / "d.csv", drop_missing=True))


def test_a_category_is_coded_alike_where_a_level_is_absent(tmp_path):
    (tmp_path / "d.csv").write_text("x10,x2,arm\n1,2,c\n3,4,c\n")
    data = read_data(
        tmp_path / "d.csv",
        columns={"X": ["x*", "arm"], "g": "arm"},
        categories={"arm": list("abc")},
    )
    assert data["X"].tolist() == [[2, 1, 0, 1], [4, 3, 0, 1]]
    assert data["g"].tolist() == [2, 2] and data["g"].dtype == np.int64


def test_one_column_of_decimal_commas(tmp_path):
    (tmp_path / "d.csv").write_text("mu\n1,5\n2,25\n3,5\n")
    assert read_draws(tmp_path / "d.csv")["mu"].tolist() == [1.5, 2.25, 3.5]


def test_the_faulty_tables(faults):
    assert read_data(faults / "sheets_de.csv")["cost"].tolist() == [1250, 980, 12400, 2075]
    hashed = read_data(faults / "hash_rows.csv", labels="ward")
    assert hashed["x"].tolist() == [0.5, 0.7, 1.5, 2.5] and "# 2" in hashed.levels["ward"].labels
    assert read_data(faults / "write_table_subset.txt")["x"].tolist() == [0.5, 0.7, 1.25, 0.1]
    with pytest.warns(FlagtorchWarning, match="line 2 is taken for the columns' units"):
        assert read_data(faults / "units_row.csv", lambda âge: None)["âge"][:2].tolist() == [22, 38]
    expected = pd.read_csv(faults / "h.csv.gz")
    for name in ("h_columns.json", "h.csv.gz", "h.dta", "h.sav"):
        data = read_data(faults / name, lambda x, y: None)
        assert np.allclose(np.column_stack([data["x"], data["y"]]), expected[["x", "y"]])
    with pytest.raises(FlagtorchError, match="'N' = 4, which counts its rows"):
        read_data(faults / "stale_N.json", drop_missing=True)


@pytest.mark.parametrize(
    "form", ["parquet", "dta", "sav", "columns", "index", "split", "table", "comments"]
)
def test_what_pandas_stata_and_spss_write(tmp_path, form):
    frame, path = pd.read_csv(io.StringIO(CLEAN)), tmp_path / f"d.{form}"
    if form == "parquet":
        frame.to_parquet(path)
    elif form == "dta":
        frame.astype({"arm": "category"}).to_stata(path, version=118, write_index=False)
    elif form == "sav":
        names = {"arm": {5: "low", 2: "high"}}
        pyreadstat.write_sav(frame.assign(arm=[5, 2, 5]), path, variable_value_labels=names)
    elif form == "comments":
        path.write_text(f'# a "trial, 7\n{CLEAN}# 9,9,low,0\n# the end\n', "utf-8")
    else:
        frame.to_json(path := path.with_suffix(".json"), orient=form)
    assert_clean(read(path))
    labelled = read_data(path, lambda arm: None, labels="arm")
    assert labelled["arm"].tolist() == [1, 0, 1] and labelled.levels["arm"].labels == [
        "high",
        "low",
    ]


def test_limits(tmp_path, monkeypatch):
    (tmp_path / "d.csv").write_text(CLEAN, "utf-8")
    monkeypatch.setattr(tables, "MOST_CELLS", 5)
    with pytest.raises(FlagtorchError, match="over 5 cells"):
        read(tmp_path / "d.csv")
    with open(tmp_path / "d.csv", "ab") as handle:
        handle.truncate(3 * 10**9)  # sparse
    with pytest.raises(FlagtorchError, match="the limit"):
        read(tmp_path / "d.csv")
