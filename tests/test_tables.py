"""The table reader, plans, load classes, and the CSV writer."""

import csv
import datetime as dt
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from dgsim.errors import InputError
from dgsim.inputs.series.profile import open_profile
from dgsim.inputs.series.values import Keys
from dgsim.inputs.tables import grid
from dgsim.inputs.tables.profiles import PlanRow, read_classes, read_plan
from dgsim.inputs.tables.table import Table, read_grid, read_written_csv, write_csv

PLAN = "bus,resource,kw\n007,pv,1250.5\n14.2,wind,300\nsüd,pv,75.25\n"
ROWS = [PlanRow("007", "pv", 1250.5), PlanRow("14.2", "wind", 300), PlanRow("süd", "pv", 75.25)]


@pytest.fixture
def save(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return tmp_path / "t.csv"

    return write


def workbook(path, *sheets, formats=None):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    for cells, number_format in (formats or {}).items():
        for (cell,) in sheet[cells]:
            cell.number_format = number_format
    book.save(path)
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(save, encoding):
    assert read_plan(save(PLAN.replace("\n", "\r\n"), encoding)) == ROWS


@pytest.mark.parametrize(
    "text",
    [
        PLAN.replace(",", "\t"),
        PLAN.replace(",", " , "),
        PLAN.replace("\n", ",\n\n") + ",,,\n",
        PLAN.replace("ü", "u\u0308"),
        "sep=|\n" + PLAN.replace(",", "|"),
        "Plan, second try\nExported,2024-01-31\n\n" + PLAN + "Total,,1625.75\nSource: our own study\n",
        PLAN.replace("kw\n", "kw\n-,-,kW\n"),
        "Bus;Resource;Size (kW)\n007;pv;1.250,5\n14.2;wind;300\nsüd;pv;75,25\n",
        "Bus;Resource;kW\n007;pv;1\u00a0250,5\n14,2;wind;3E2\nsüd;pv;75,25\n",
        'KW,note,resource,BUS\n"1,250.5",a;b,pv,007\n300,c;d,wind,14.2\n75.25,e;f,pv,süd\n',
    ],
)
def test_forms_of_a_plan(save, text):
    assert read_plan(save(text)) == ROWS


@pytest.mark.parametrize(
    ("text", "kw"),
    [
        ("bus,kw\n1,1.234\n", 1.234),
        ("bus;kw\n1;1.234\n2;0,5\n", 1234),
        ("bus;kw\n1;1.234\n2;0.5\n", 1.234),
        ("bus;kw;pf\n1;1,234;0,95\n", 1.234),
        ('bus,kw\n1,"1,234"\n2,7.5\n', 1234),
        ("bus,kw\n14,750\n", 750),
    ],
)
def test_marks_are_settled_by_the_rest(save, text, kw):
    assert read_plan(save(text))[0].kw == kw


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bus;kw\n14.2;1.234\n", r'line 2, column "kw": "1.234" is ambiguous.*1.2340 or 1234'),
        ('bus,kw\n1,"1,234"\n', "ambiguous"),
        ("bus,kw\n1,750,5\n", "line 2: 3 cells under 2 headers"),
        ("bus,kw\n\n1,about 7\n", r't.csv, line 3, column "kw": "about 7" is not a number'),
        ("bus,kw\n1,inf\n", "not a number"),
        ("bus,kw\n1,1e999\n", "not a number"),
        ("bus,resource,kw\nabc,pv\n", "empty cell is not a number"),
        ("bus,kw\n1,-5\n", "is not a size"),
        ("bus,kw\n,5\n", "not a bus name"),
        ("bus,mw\n1,5\n", "header with bus, resource and kw"),
        ("bus,kw\n-,MW\n1,5\n", "exactly one must be the size in kW"),
        ("bus,kw,KW\n1,5,6\n", "exactly one"),
        ('bus,kw,note\n1,5,"open\n2,6,x\n', "line 2: a quotation mark is never closed"),
        ("bus,kw,kw_level_2\n1,5,4\n", "kw_level_1 is missing"),
        ("bus,kw,kw_level_1,kw_level_2\n1,5,4,\n", "leaves out one level"),
        (" \n", "empty"),
    ],
)
def test_bad_plans(save, text, message):
    with pytest.raises(InputError, match=message):
        read_plan(save(text))


def test_levels_and_empty_plans(save):
    assert read_plan(save("bus,resource,kw\n")) == []
    plan = read_plan(save("kw_level_2,bus,kw,kw_level_1\n80,1,80,50\n,2,10,\n"))
    assert plan == [PlanRow("1", "", 80, (50, 80)), PlanRow("2", "", 10)]


def test_classes(save):
    text = "Bus;Class\nA1;Residential\n007; INDUSTRIAL\na1;residential\n"
    assert read_classes(save(text)) == {"a1": "residential", "007": "industrial"}
    with pytest.raises(InputError, match='Did you mean "commercial"'):
        read_classes(save("bus,class\n1,comercial\n"))
    with pytest.raises(InputError, match=r"line 3.*second class"):
        read_classes(save("bus,class\n1,commercial\n1,industrial\n"))


def test_grid_keeps_lines_and_case_and_allows_blanks(save):
    cells = read_grid(save("Title\n\nBus;Va (pu)\n01;1.020\n02;\n"))
    assert list(cells.lines) == [1, 3, 4, 5]
    table = Table.at(cells, 1)
    assert table.headers == ("Bus", "Va (pu)")
    np.testing.assert_equal(table.numbers(1, blanks=True, thousands=False), [1.02, np.nan])


def test_workbook_plan(tmp_path):
    rows = [["Plan"], [], ["bus", "kw"], [14, 1.234], [14.2, "0,5"], ["007", 3], [7, 4]]
    path = workbook(tmp_path / "p.xlsx", [["Read me"]], rows, formats={"A7:A7": "000"})
    assert [(r.bus, r.kw) for r in read_plan(path)] == [("14", 1.234), ("14.2", 0.5), ("007", 3), ("007", 4)]
    with pytest.raises(InputError, match="could each be the table"):
        read_plan(workbook(path, rows, rows))
    with pytest.raises(InputError, match="formula"):
        read_plan(workbook(path, [["bus", "kw"], [1, "=2*3"]]))


def test_workbook_times_and_percent(tmp_path):
    times = [dt.time(h) for h in range(1, 24)] + [dt.timedelta(hours=24)]
    rows = [[dt.date(2024, 3, 5), time, h / 100] for h, time in enumerate(times)]
    path = workbook(tmp_path / "p.xlsx", [["date", "time", "load %"], *rows], formats={"C2:C25": "0%"})
    assert open_profile(path, "load", Keys("load.profile")).values == pytest.approx(np.arange(24) / 100)


def test_files_that_are_not_tables(tmp_path, save, monkeypatch):
    path = tmp_path / "p.xlsx"
    path.write_bytes(b"\xd0\xcf\x11\xe0 old")
    with pytest.raises(InputError, match=r"old \.xls"):
        read_plan(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("plan.csv", PLAN)
    with pytest.raises(InputError, match=r"not an \.xlsx workbook"):
        read_plan(path)
    monkeypatch.setattr(grid, "MAX_FILE_BYTES", 10)
    with pytest.raises(InputError, match="unpacked"):
        read_plan(path)
    monkeypatch.setattr(grid, "MAX_TABLE_ROWS", 3)
    with pytest.raises(InputError, match="limit of 3 rows"):
        read_plan(save(PLAN))


def test_written_csv_is_plain_and_defused(tmp_path):
    path = tmp_path / "out.csv"
    write_csv(pd.DataFrame({"bus": ["=1+1", "007", "a;@b"], "-x": [-0.1, 1 / 3, np.nan]}), path)
    assert path.read_bytes() == b"bus,'-x\n'=1+1,-0.1\n007,0.3333333333333333\na;'@b,\n"
    write_csv(pd.DataFrame({"bus": ["süd"]}), path)
    assert path.read_bytes() == "bus\nsüd\n".encode("utf-8-sig")


def test_written_csv_reads_back_exactly(tmp_path):
    names = ["007", "NA", "", "=a", "'=a", "'a", " +b", "\t=c", "\tc", "-5", 'q"r,s', "é\n@t", "14.10"]
    frame = pd.DataFrame({"bus": names, "@v": np.random.default_rng(0).normal(size=13), "n": range(13)})
    frame.loc[2, "@v"] = np.nan
    frame["ok"] = frame["n"] > 3
    path = tmp_path / "out.csv"
    write_csv(frame, path)
    with path.open(encoding="utf-8-sig", newline="") as file:
        assert not any(row[0].lstrip().startswith(tuple("=+-@")) for row in csv.reader(file))
    pd.testing.assert_frame_equal(read_written_csv(path, ["bus"]), frame, check_exact=True)
    assert frame["bus"].tolist() == names


def test_written_plan_is_read_by_the_general_reader(tmp_path):
    path = tmp_path / "plan.csv"
    write_csv(pd.DataFrame({"bus": ["=a", "-1"], "resource": ["pv", "pv"], "kw": [1.234, 754.125]}), path)
    assert read_plan(path) == [PlanRow("=a", "pv", 1.234), PlanRow("-1", "pv", 754.125)]
