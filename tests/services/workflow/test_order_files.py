import pytest

from app.dicom import worklist_items
from app.errors import BadRequest
from app.services.workflow import order_files

PLAIN = (
    f"PatientID,PatientName,{worklist_items.DATE},{worklist_items.TIME}\n"
    "007,Müller^Jörg,20300131,093000\n"
)


def read(data, charset=None, dates=None):
    data = data if isinstance(data, bytes) else data.encode()
    sheet = order_files.read_csv(data, charset, "cp1252", dates)
    return [worklist_items.as_keywords(each) for each in sheet.orders.values()]


@pytest.mark.parametrize(
    "saved",
    [
        *(PLAIN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        *(PLAIN.replace(",", mark) for mark in (";", "\t", " , ")),
        *(PLAIN.replace("\n", end) for end in ("\r\n", "\r", ",,\n,,,\n")),
        "sep=;\nMonday's list;;\n\n" + PLAIN.replace(",", ";"),
        "Patient ID,Patient's Name,Date,Time\n" + PLAIN.partition("\n")[2],
        PLAIN.replace("007", '="007"'),
        *(
            PLAIN.replace("20300131", date)
            for date in (
                *("2030-01-31", "2030/1/31", "31.01.2030", "1/31/2030", "31/01/2030 00:00"),
                *("31-Jan-30", '"January 31, 2030"', "2030年1月31日"),
            )
        ),
        *(PLAIN.replace("093000", time) for time in ("9:30", "9:30 AM", "93000", "0930", "09.30")),
    ],
)
def test_the_same_order_however_it_is_saved(saved):
    expected = {"PatientID": "007", "PatientName": "Müller^Jörg"}
    assert read(saved) == [
        expected | {worklist_items.DATE: "20300131", worklist_items.TIME: "093000"}
    ]


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        (PLAIN.replace("20300131", "01/02/2030"), "Line 2: .*StartDate = 01/02/2030 .* ambiguous"),
        (PLAIN.replace("20300131", "47514"), "expected a date"),
        (PLAIN.replace("20300131", "2030-02-30"), "2030-02-30 is not valid"),
        (PLAIN.replace("007", "1.23457E+11"), "rounded"),
        (PLAIN.replace("Müller^Jörg", "Müller, Jörg"), "no heading"),
        (PLAIN.replace("Müller^Jörg", "Иванов").encode("cp1251"), "pass charset"),
        (PLAIN.replace("Time", "Tme"), "did you mean"),
        ("PatientID,Name,DOB\n1,A,31.01.50", "century"),
        (b"PK\3\4", "workbook"),
    ],
)
def test_what_is_in_doubt_is_refused_by_name(saved, cause):
    with pytest.raises(BadRequest, match=cause):
        read(saved)


def test_a_column_or_an_option_settles_the_doubt():
    doubtful = PLAIN.replace("20300131", "01/02/2030")
    assert read(doubtful + "8,B,1/13/2030,")[0][worklist_items.DATE] == "20300102"
    assert read(doubtful, dates="dmy")[0][worklist_items.DATE] == "20300201"
    assert read("MRN,Name\n1,Иванов".encode("cp1251"), "windows-1251")[0]["PatientName"] == "Иванов"
