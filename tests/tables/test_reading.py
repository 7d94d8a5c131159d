import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import imisjax as imis
from imisjax.tables import sources


def workbook(path, rows, change=lambda book: None):
    book = openpyxl.Workbook()
    change(book)
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


def test_workbooks_as_people_keep_them(tmp_path):
    days = [datetime.datetime(2024, 3, 1), datetime.datetime(2024, 3, 5, 12), "14/03/2024"]
    rows = [["time", "y"], *zip(days, [1.125, "2,5", 3], strict=True)]
    path = workbook(
        tmp_path / "mac.xlsx", rows, lambda book: setattr(book, "epoch", CALENDAR_MAC_1904)
    )
    assert imis.read_table(path, decimal=",").to_numpy().tolist() == [
        [0, 1.125],
        [4.5, 2.5],
        [13, 3],
    ]

    book = openpyxl.load_workbook(workbook(path, [["time", "y"], [1, 5], [None, 6], [2, 7]]))
    book.active.merge_cells("A2:A3")
    book.save(path)
    assert imis.read_table(path)["time"].tolist() == [1, 1, 2]

    with pytest.raises(ValueError, match="formula"):
        imis.read_table(workbook(path, [["time", "y"], [0, 1], ["=A2+1", 2]]))

    sheet = (old := xlwt.Workbook()).add_sheet("data")
    for i, row in enumerate([["time", "y"], [0, 1.5], [2, 2.5]]):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    old.save(tmp_path / "old.xls")
    assert imis.read_table(tmp_path / "old.xls").to_numpy().tolist() == [[0, 1.5], [2, 2.5]]


CLEAN = "time,Größe,n\n0,1.25,3\n1.5,,1200\n4,-0.5,7\n"


EXPECTED = pd.DataFrame({"time": [0, 1.5, 4], "Größe": [1.25, np.nan, -0.5], "n": [3.0, 1200, 7]})


EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(folder, content, **options):
    (path := folder / "data.txt").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return imis.read_table(path, **options)


FORMS = {
    **{
        code: CLEAN.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "stray spaces": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1200", "1.200"),
    "excel's hint": "sep=;\n" + EUROPEAN,
    "title": "Size over time\nExported,2024-01-31\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "units": CLEAN.replace("n\n", "n\nh,cm,-\n"),
    "capitals": CLEAN.replace("time", "TIME"),
    "numpy's header": "# " + CLEAN,
    "typographic minus": CLEAN.replace("-", "−"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(tmp_path, form):
    pd.testing.assert_frame_equal(read(tmp_path, FORMS[form]), EXPECTED)


def test_a_workbook_with_a_title_and_dates(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Ward 7"])
    book.active.append(["Day", "Größe", "n"])
    for time, size, n in EXPECTED.to_numpy():
        day = datetime.datetime(2024, 2, 27) + datetime.timedelta(days=time)
        book.active.append([day, None if np.isnan(size) else size, n])
    book.save(tmp_path / "data.xlsx")
    pd.testing.assert_frame_equal(imis.read_table(tmp_path / "data.xlsx", time="day"), EXPECTED)


@pytest.mark.parametrize(
    ("days", "options"),
    [
        (("2024-02-01", "2024-03-02"), {}),
        (("01.02.2024", "02.03.2024"), {}),
        (("01/02/2024", "02/03/2024"), {"day_first": True}),
        (("1/14/2024", "2/13/2024"), {}),
        (("1 Feb 2024", "2 March 2024"), {}),
    ],
)
def test_dates_become_days_since_the_first(tmp_path, days, options):
    assert list(read(tmp_path, "time,n\n{1},1\n{0},2\n".format(*days), **options)["time"]) == [
        30,
        0,
    ]


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=6),
    st.sampled_from([(",", "."), ("\t", "."), (" ", "."), (";", ","), ("|", ".")]),
)
def test_numbers_survive_any_dialect(tmp_path_factory, values, dialect):
    table = pd.DataFrame({"time": np.arange(len(values)) / 2, "x": values})
    text = table.to_csv(index=False, sep=dialect[0], decimal=dialect[1])
    pd.testing.assert_frame_equal(read(tmp_path_factory.mktemp("t"), text), table, check_exact=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1200", "many"), 'row 3, column "n" holds "many"'),
        (CLEAN.replace("1.5", "#DIV/0!"), 'row 3, column "time"'),
        ("time,n\n01/02/2024,1\n02/03/2024,2\n", "day_first"),
        ("time\tn\n0\t1,234\n1\t2,345\n", "decimal="),
        ("0,1\n1,2\n", "columns="),
        ("time,x,x\n0,1,2\n", 'two columns called "x"'),
        ("time,x\n0,1,5\n1,2,5\n", "row 2 has 3 cells"),
        ("time x y\n0 1 2\n1 2\n", "row 3 has 2 cells"),
        ('time,x,note\n0,1,"open\n1,2,b\n', "quote"),
        ("", "no rows"),
        (b"\xd0\xcf\x11\xe0\x00\x01" + bytes(range(256)), "Save it as xlsx or CSV"),
        (b"PK\x03\x04broken", "workbook"),
    ],
)
def test_an_unclear_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(sources.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="128 MiB"):
        imis.read_table(tmp_path / "huge.csv")
