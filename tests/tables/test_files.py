"""A file as people save it gives the table of a clean one, or a message with line and cause."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tables_of_runs import as_dict

from kbsa._entry.reading import read as read_runs

CLEAN = "débit,soil,wet,peak\n0.5,clay,True,-12.25\n1.75,sand,False,3e-05\n2,clay,True,1500\n"
TABLE = {
    "débit": [0.5, 1.75, 2.0],
    "soil": ["clay", "sand", "clay"],
    "wet": [True, False, True],
    "peak": [-12.25, 3e-5, 1500.0],
}
LINES = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, outputs="y", **options):
        path = tmp_path / "runs.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_runs(path, outputs, **options)

    return read


def each_line(form):
    return "".join(form.format(line, k=k or "") + "\n" for k, line in enumerate(LINES))


def zipped(files):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-32", "cp1252"]},
    **{name: CLEAN.encode(name) for name in ["utf-16-le", "utf-16-be"]},
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and thousands": GERMAN.replace("1500", "1.500"),
    "decimal commas and tabs": GERMAN.replace(";", "\t").encode("utf-16"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": '"' + GERMAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "thousands": CLEAN.replace("1500", '"1,500"'),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": each_line("  {} ").replace(",", "   "),
    "padded": CLEAN.replace(",", " ,\t"),
    "title": "Runs of 3 March, 2024\n\n" + CLEAN,
    "title of a spreadsheet": "Runs;;;\nseed;12;;\n;;;\n" + GERMAN,
    "title above spaces": "All the runs of the model\n" + CLEAN.replace(",", " "),
    "separator line": "sep=;\n" + GERMAN,
    "comments": "# a, b, c, d\n" + CLEAN + "# done\n",
    "many comments": 300 * "# k = 1\n" + CLEAN + "#  Elapsed: 0.1 s\n",
    "commented header": "# first try\n# " + CLEAN.replace(",", " "),
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,,\n\n"),
    "empty columns": each_line(",{},,")
    .replace(",soil", ",,soil")
    .replace(",clay", ",,clay")
    .replace(",sand", ",,sand"),
    "named empty column": each_line("{},").replace("peak,", "peak,notes"),
    "row labels": each_line("{k},{0}"),
    "row labels that repeat": each_line("0,{0}")[1:],
    "row labels read again": each_line("{k},{k},{0}").replace(",,", ",Unnamed: 0,"),
    "row labels of R": each_line('"{k}" {0}').replace(",", " ").removeprefix('"" '),
    "header with a hash": "#" + CLEAN,
    "header with a percent sign": "% " + CLEAN.replace(",", " "),
    "a run commented out": CLEAN + "# 7,clay,True,8\n",
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode("utf-16")),
    "zip": zipped({"runs.csv": CLEAN, "__MACOSX/._runs.csv": ""}),
    "joined files": "\n".join([*LINES[:2], LINES[0], *LINES[2:]]),
    "fortran": CLEAN.replace("3e-05", "0.3D-04").replace("\n2,", "\n2.,"),
    "typeset": CLEAN.replace("-12", "−12").replace("1500", "1\u202f500").replace("True", "TRUE"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(read, form):
    for inputs in None, ["débit", "soil", "wet"]:
        table = read(FORMS[form], "peak", inputs=inputs)
        assert as_dict(table) == TABLE and list(table.levels) == ["soil", "wet"]


def test_each_row_knows_its_line(read):
    table = read('Title\n\nx,note,y\n1,"two\nlines",2\n\n3,one,4\n')
    assert table.places.tolist() == [4, 7] and table.place(table.y == 4) == "Line 7"


@pytest.mark.parametrize("missing", ["", "NA", "#N/A", "n/a", "NaN", "#DIV/0!", "-nan(ind)"])
def test_a_missing_value_keeps_its_row(read, missing):
    table = read(f"y,x,soil\n1.5,1,Na\n{missing},2,None\n2.5,3,Na\n")
    np.testing.assert_array_equal(table.y, [1.5, np.nan, 2.5])
    assert as_dict(table)["soil"] == ["Na", "None", "Na"]
    with pytest.raises(ValueError, match=r"'soil' is missing .* Line 3"):
        read(f"y,soil\n1.5,clay\n2,{missing}\n")


def test_names_and_labels_stay_text(read):
    names = '007,NA,"=1+1","a, b;c",1.50\n'
    table = as_dict(read(names + 2 * "1,2,#f00,1,5\n3,4,#0f0,auto,6\n", "1.50"))
    assert list(table) == ["007", "NA", "=1+1", "a, b;c", "1.50"]
    assert table["a, b;c"] == ["1", "auto", "1", "auto"]


@pytest.mark.parametrize("labels", [["# 4", "fine"], ["#f00", "#0f0"], ["#", "10"]])
def test_a_label_may_start_with_a_hash(read, labels):
    rows = "".join(f"{label},{k**2}\n" for k, label in enumerate(5 * labels))
    assert as_dict(read(f"sieve,y\n{rows}# a comment, on two cells\n"))["sieve"] == 5 * labels


def test_a_run_that_is_commented_out_is_mentioned(read):
    assert "Line 5 looks like a run" in read(FORMS["a run commented out"], "peak").warnings[0]


def test_labels_that_look_like_numbers(read):
    rows = "".join(f'"{label}",{k**2}\n' for k, label in enumerate(6 * ["3.1", "3.10"]))
    assert as_dict(read("v,y\n" + rows))["v"] == 6 * ["3.1", "3.10"]
    assert read("v,y\n" + rows, where={"v": "3.10"}, inputs={"a": 1}).y.tolist()[:2] == [1, 9]
    plain = read("v,y\n" + rows.replace('"', ""))
    assert set(plain.x.ravel()) == {3.1} and "3.1 and 3.10 were read as one" in plain.warnings[0]
    assert not read("v,y\n" + rows.replace("3.10", "3.2")).levels


def test_unicodes_forms_are_one_label_and_case_is_pointed_out(read):
    table = read("sole\u0301,y\nlimone\u0301,1\nlimoné,2\nClay,4\nclay,8\n", inputs=["solé"])
    assert table.levels["solé"].tolist() == ["limoné", "Clay", "clay"]
    assert "'Clay' and 'clay' differ only in case" in table.warnings[0]


@pytest.mark.parametrize(
    "cells",
    [
        [b"1", b"base", b"3", b"4"],
        [b"1.5", b'"2,5"', b"", b"NA"],
        [b'"', b"x", b'"', b"y"],
        [b'"about', b"x", b'"nearly', b'5" pipe'],
        [b'"a\n\nb,c"', b'"""q"""', b'"\n"', b'""'],
        4 * [b'"1,2,3\n4,5,6\n7,8,9"'],
        ["é".encode(), b"\xe9", b"\0", b"\x81"],
        [b"x" * 200_000, b'"' + b"x" * 200_000 + b'"', b"", b""],
    ],
    ids=["a word", "marks", "dittos", "lone marks", "lines", "matrices", "bytes", "long"],
)
@pytest.mark.parametrize("name", [b"note", b""])
@pytest.mark.parametrize("position", [0, 1, 2])
def test_a_column_that_is_not_used_stops_nothing(read, cells, name, position):
    rows = [[b"x", b"y"], [b"0.5", b"1"], [b"1.5", b"4"], [b"0.25", b"9"], [b"3.5", b"16"]]
    for row, cell in zip(rows, [name, *cells], strict=True):
        row.insert(position, cell)
    table = read(b"\n".join(map(b",".join, rows)), inputs=["x"])
    assert as_dict(table) == {"x": [0.5, 1.5, 0.25, 3.5], "y": [1, 4, 9, 16]}


def test_lone_marks_swallow_no_runs_beside_quoted_cells(read):
    table = read('soil,y,note\n"a, b",1,"\n"c",4,x\n"a, b",9,"\n"c",16,"\n', inputs=["soil"])
    assert as_dict(table) == {"soil": 2 * ["a, b", "c"], "y": [1, 4, 9, 16]}
    table = read('soil,y,note\nc,1,"\n"a, b",4,"\nc,9,x\n', inputs=["soil"])
    assert as_dict(table) == {"soil": ["c", "a, b", "c"], "y": [1, 4, 9]}


def test_unused_columns_may_share_a_name_or_hold_a_footnote(read):
    table = read("n,x,n,y\n1,2,3,4\n5,6,7,8\nsee the log,,,\n", inputs=["x"])
    assert as_dict(table) == {"x": [2, 6], "y": [4, 8]}


def test_other_columns_settle_what_a_comma_means(read):
    assert as_dict(read("x;y\n1,234;0,5\n2,345;0,7\n"))["x"] == [1.234, 2.345]
    assert as_dict(read('x,y\n"1,234",0.5\n"2,345",0.7\n'))["x"] == [1234, 2345]
    assert as_dict(read("x,y\n1.234,5\n2.345,7\n"))["x"] == [1.234, 2.345]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table"),
        ("x,y\n", "no runs follow the names in line 1"),
        ("1,2\n3,4\n", "line 1 holds values, but no line above"),
        ("1,2,clay\n3,4,clay\n", "line 1 holds values, but no line above"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "line 2 has 4 cells, but the header in line 1 has 2"),
        ("x,,y\n1,2,3\n4,5,6\n", "line 2 has a value in column 2, which has no name"),
        (",x,y\n1.5,2,3\n4.5,5,6\n", "line 2 has a value in column 1, which has no name"),
        ("x,y,x\n1,2,3\n", "line 1 has the name 'x' twice"),
        ("x,y,z\n1,2,3\n4,5,6\n7,8", "line 4 has 2 cells, but the header in line 1 has 3"),
        ("x,y\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cells"),
        ("x,y\nm,kg\n1,2\n3,4\n", "line 2 has 'kg' among the numbers under 'y'"),
        ("x,y\n1,2\n3,failed\n5,failed\n", "line 3 has 'failed' among the numbers under 'y'"),
        ("x,y\n1,2\n3,4\nmore,7\n", "line 4 has 'more'"),
        ("x;y\n1,5;2\n2.5;3\n", "line 2 has a decimal comma .* line 3 a decimal point"),
        ("x;y\n1,234;2\n2,345;3\n", "line 2 has '1,234' under 'x'.* thousands"),
        ("x;y\n1.234;2,5\n2.345;3,5\n", "line 2 has '1.234' under 'x'.* thousands"),
        ('y,x\n1,a\n2,"b\n3,c\n', "line 3 has under 'x' a quotation mark"),
        ('y,x\n1,a\n2,"\n3,c\n4,"\n', "line 3 has under 'x' a quotation mark"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\0\0", "not text.* xlsx"),
        ("é,y\na,1\n".encode() + "é,4\n".encode("cp1252"), "line 3 has under 'é' .* not UTF-8"),
        (b"PK\x03\x04 cut short", "damaged"),
        (FORMS["gzip"][:40], "damaged"),
        (FORMS["xz"][:40], "damaged"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "nor an archive of one table"),
    ],
    ids=lambda value: ascii(value[:4] if isinstance(value, bytes) else value[:24]),  # No dates.
)
def test_what_is_ambiguous_is_refused(read, content, message):
    with pytest.raises(ValueError, match=f"runs.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("limit", "content", "message"),
    [
        ("sheet.MOST_ROWS", "x,y\n" + 1500 * "1,2\n", "more than 1,000 rows of 2 columns"),
        ("sheet.MOST_ROWS", "x,y\n" + 3000 * "1,2\n", "3,001 lines"),
        ("sheet.MOST_CELLS", "x,y\n" + 1500 * "1,2\n", "more than 500 rows of 2 columns"),
        ("text.MOST_CELLS", "x,y\n" + 2000 * "\n", "too large at line 1,001"),
        ("files.MOST_BYTES", gzip.compress(2000 * b"1"), "too large"),
    ],
    ids=["rows", "at a glance", "cells", "lines", "bytes"],
)
def test_reading_stops_at_a_limit(read, monkeypatch, limit, content, message):
    monkeypatch.setattr(f"kbsa._tables.{limit}", 1000)
    with pytest.raises(ValueError, match=f"{message}; the limit is"):
        read(content)


def test_only_the_columns_in_use_count_towards_the_limit(read, monkeypatch):
    monkeypatch.setattr("kbsa._tables.sheet.MOST_CELLS", 1000)
    frame = pd.DataFrame(np.random.default_rng(0).random((10, 500)))
    table = read(frame.to_csv(), "250", inputs=["251"])
    assert as_dict(table) == {"251": frame[251].tolist(), "250": frame[250].tolist()}


def test_parquet(read):
    pytest.importorskip("pyarrow")
    assert as_dict(read(pd.DataFrame(TABLE).to_parquet(), "peak")) == TABLE
    with pytest.raises(ValueError, match=r"Cannot read .*runs.csv"):
        read(pd.DataFrame(TABLE).to_parquet()[:-9])


def test_parquet_without_a_reader_names_one(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    monkeypatch.setitem(sys.modules, "fastparquet", None)
    with pytest.raises(ValueError, match="pip install pyarrow"):
        read(b"PAR1\x15\x04")


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    rows=st.lists(st.tuples(*[st.floats(allow_nan=False)] * 2), min_size=1, max_size=5),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
)
def test_numbers_come_back_to_the_last_bit(tmp_path_factory, rows, marks):
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    frame = pd.DataFrame(rows, columns=["a", "b"]).assign(c=0.5)
    frame.to_csv(path, sep=marks[0], decimal=marks[1], index=False)
    assert as_dict(read_runs(path, ["a", "b"])) == frame.to_dict("list")
