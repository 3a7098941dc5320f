import csv

import pytest
from hypothesis import given
from hypothesis import strategies as st

from timbreworks.errors import InputError
from timbreworks.tables import Row, read_table, write_table

COLUMNS = {"path": ("file",), "label": ()}
CLEAN = 'path,label\na.wav,no\n"b, é.wav",010\n'


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        "path;label\na.wav;no\nb, é.wav;010\n".encode(),
        "sep=;\npath;label\na.wav;no\nb, é.wav;010\n".encode(),
        "File\t LABEL \na.wav\tno\nb, é.wav\t010".encode("utf-16-le"),
        ("Path\nMy clips, 2nd try\n,\n\n" + CLEAN.replace("\na", "\n,,\n\na") + ",\n").encode(),
        'label,notes,path\nno,,a.wav\nlabel,notes,path\n 010 ,"two\nlines","b, é.wav"\n'.encode(),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, saved):
    (tmp_path / "t.csv").write_bytes(saved)
    rows = [row.cells for row in read_table(tmp_path / "t.csv", COLUMNS, ["path"])]
    assert rows == [{"path": "a.wav", "label": "no"}, {"path": "b, é.wav", "label": "010"}]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a.wav,dog\n", "no header row"),
        ("path,label\na, b.wav,dog\n", "line 2.*more cells"),
        ('path,label\n"a.wav,dog\nb.wav,cat\n', "unclosed quote"),
        ("path,label\na.wav,dog\nb.wav,#N/A\n", "line 3.*spreadsheet has put #N/A"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        list(read_table(tmp_path / "t.csv", COLUMNS, ["path"]))


def test_a_heading_that_is_nearly_right_is_pointed_out(tmp_path, caplog):
    (tmp_path / "t.csv").write_text("path,lable,Start (ms),notes\na.wav,dog,20,loud\n")
    (row,) = read_table(tmp_path / "t.csv", COLUMNS | {"start_seconds": ()}, ["path"])
    assert row.cells == {"path": "a.wav"}
    assert [record.args[1:] for record in caplog.records] == [
        ("lable", "label"),
        ("Start (ms)", "start_seconds"),
    ]


def test_numbers_take_a_decimal_comma_unless_it_is_ambiguous(tmp_path):
    assert [Row(tmp_path, 2, {"n": text}).number("n") for text in ("2", "2.50", "2,5", "1.25E-01")] == [
        2,
        2.5,
        2.5,
        0.125,
    ]
    for text in ("1,250", "nan", "two"):
        with pytest.raises(InputError, match="line 2"):
            Row(tmp_path, 2, {"n": text}).number("n")


@given(st.text(st.characters(exclude_categories=["Cs"]) | st.sampled_from('=+-@\t\r\n",')))
def test_written_text_is_never_a_formula(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    write_table(path, ["name", "value"], [{"name": text, "value": -1.5}])
    with path.open(newline="", encoding="utf-8") as file:
        ((name, value),) = list(csv.reader(file))[1:]
    assert name in (text, "'" + text) and not name.startswith(tuple("=+-@\t\r"))
    assert value == "-1.5"
