import functools
import gzip
import io
import unicodedata
import zipfile
from datetime import date

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from panel_files import as_csv, as_xls, as_xlsx, read_saved

from stcluster.data import prepare, read_panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FIRST, SECOND = date(2020, 1, 6), date(2020, 1, 13)
HEADER = ["region", "time", "cases", "rate"]
BODY = [
    ["01001", FIRST, 1234, 1.125],
    ["01001", SECOND, 5, -1234.5],
    ["NA", FIRST, 0, None],
    ["NA", SECOND, 1234567, 2],
    ["São Paulo", FIRST, None, 0.25],
    ["São Paulo", SECOND, 7, 3],
]
ROWS = [HEADER, *BODY]
CSV = as_csv(ROWS, lineterminator="\n")
DIMS = ("region", "time")
CLEAN = xr.Dataset(
    {
        "cases": (DIMS, [[1234, 5], [0, 1234567], [np.nan, 7]]),
        "rate": (DIMS, [[1.125, -1234.5], [np.nan, 2], [0.25, 3]]),
    },
    {"region": ["01001", "NA", "São Paulo"], "time": np.array([FIRST, SECOND], "M8[us]")},
)
WIDE = [["region", FIRST, SECOND], ["NA", 0, 1234567], ["São Paulo", None, 7], ["01001", 1234, 5]]
TITLE = [["Weekly cases, by region"], ["Region", "All"], ["Exported", "2024-05-01"], []]
NOTES = [[], ["Source: Ministry of Health"], ["Figures are provisional"], ["* revised"]]


@pytest.fixture
def read(tmp_path):
    return functools.partial(read_saved, tmp_path)


def with_marks(thousands, decimal, delimiter=";"):
    marks = str.maketrans({",": thousands, ".": decimal})
    body = [
        [*row[:2], *(cell if cell is None else f"{cell:,}".translate(marks) for cell in row[2:])]
        for row in BODY
    ]
    return as_csv([HEADER, *body], delimiter)


def padded(rows):
    return [[*row, *[None] * (4 - len(row))] for row in rows]


def netcdf(dataset, engine="h5netcdf"):
    return bytes(dataset.to_netcdf(engine=engine))


TEXT_FORMS = {
    "clean": CSV,
    "tsv": as_csv(ROWS, "\t"),
    "bars": as_csv(ROWS, "|"),
    "gzip": gzip.compress(as_csv(ROWS, "\t").encode()),
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": as_csv(ROWS, "\t").encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-le"),
    "utf-16 big-endian": CSV.encode("utf-16-be"),
    "utf-32": CSV.encode("utf-32"),
    "old mac": CSV.replace("\n", "\r"),
    "no last line end": CSV.rstrip(),
    "quoted": as_csv(ROWS, quoting=1),
    "quoted after a space": as_csv(ROWS, quoting=1).replace(",", ", "),
    "line break in a cell": CSV.replace("São Paulo", '"São\nPaulo"'),
    "decimal comma": with_marks("", ","),
    "quoted decimal comma": with_marks("", ",", ","),
    "1,234.5": with_marks(",", ".", ","),
    "1.234,5": with_marks(".", ","),
    "1 234,5": with_marks(" ", ","),
    "no-break space": with_marks("\u00a0", ","),
    "narrow space": with_marks("\u202f", "."),
    "swiss": with_marks("\u2019", "."),
    "indian": CSV.replace("1234567", '"12,34,567"'),
    "minus sign": CSV.replace(",-", ",\u2212"),
    "full-width digits": CSV.replace(",5,", ",\uff15,"),
    "minus after": CSV.replace("-1234.5", "1234.5-"),
    "code fence": f"```csv\n{CSV}```\n",
    "exponent": CSV.replace("0.25", "2.5E-01"),
    "title": as_csv(TITLE + ROWS),
    "padded title": as_csv(padded(TITLE + ROWS), ";"),
    "sep line": "sep=;\n" + as_csv(ROWS, ";"),
    "notes": as_csv(ROWS + NOTES),
    "padded notes": as_csv(padded(ROWS + NOTES)),
    "note with commas": CSV + "Source: a, b, c, d, e\n",
    "empty rows": CSV.replace("\n", "\n\n , ,,\n  \n"),
    "empty margins": as_csv([[None, *row, None] for row in [[], *ROWS]]),
    "rows end in a comma": as_csv([HEADER, *([*row, None] for row in BODY)]),
    "header ends in a comma": as_csv([[*HEADER, None], *BODY]),
    "row numbers": as_csv([[line or None, *row] for line, row in enumerate(ROWS)]),
    "header spaces": as_csv([[f" {name}\u00a0" for name in HEADER], *BODY]),
    "header case": as_csv([["Region", "TIME", "Cases", "RATE"], *BODY]),
    "decomposed accents": unicodedata.normalize("NFD", CSV),
    "mixed accents": CSV.replace("ã", "a\u0303", 1),
    "invisible marks": CSV.replace("NA", "NA\u200b", 1),
    "guarded zeros": CSV.replace("01001", '="01001"'),
}


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_text_forms_give_the_clean_panel(read, form):
    xr.testing.assert_identical(read(TEXT_FORMS[form]), CLEAN)


def test_windows_1252_is_read_and_said(read):
    with pytest.warns(UserWarning, match="gives 'São'.*encoding='cp1252'") as caught:
        xr.testing.assert_identical(read(CSV.encode("cp1252")), CLEAN)
    assert caught[0].filename.endswith("panel_files.py")
    xr.testing.assert_identical(read(CSV.encode("cp1252"), encoding="cp1252"), CLEAN)


@pytest.mark.parametrize(
    ("name", "encoding"), [("Москва", "cp1251"), ("北京", "gbk"), ("Łódź", "cp1250")]
)
def test_other_code_pages_need_encoding(read, name, encoding):
    content = CSV.replace("São Paulo", name).encode(encoding)
    with pytest.raises(ValueError, match=r"line 6 .*encoding="):
        read(content)
    assert name in read(content, encoding=encoding)["region"]


def test_mixed_encodings_are_refused(read):
    with pytest.raises(ValueError, match="mixes encodings"):
        read(CSV.encode().replace("ã".encode(), b"\xe3", 1))


def test_other_names_keep_their_case_when_the_arguments_match_the_file(read):
    panel = read("State,Week,PM10\na,1,2\n", region="State", time="Week")
    assert list(panel) == ["PM10"]
    assert list(read("State,Week,PM10,n,N\na,1,2,3,4\n", region="state", time="week")) == [
        "pm10",
        "n",
        "N",
    ]


@pytest.mark.parametrize(
    "extra", ["Total,,1235813,", "TOTAL,2020-01-06,1234,", "NA,Total,9,", "Ask us, or not,,"]
)
def test_totals_and_unmarked_notes_are_left_out_with_a_warning(read, extra):
    with pytest.warns(UserWarning, match=r"(?s)totals or notes.* 8 "):
        xr.testing.assert_identical(read(f"{CSV}{extra}\n"), CLEAN)


def test_a_row_of_units_is_pointed_out(read):
    with pytest.raises(ValueError, match=r"(?s)such as units.* 2 +date"):
        read(as_csv([HEADER, ["code", "date", "n", "%"], *BODY]))


def test_messages_count_the_lines_of_the_file(read):
    with pytest.raises(ValueError, match=r"(?s)unreadable.*\n +13 +soon"):
        read(as_csv([*TITLE, *ROWS, [], ["NA", "soon", 1, 1]]))


@pytest.mark.parametrize(
    "gap", ["NA", "n/a", "#N/A", "NaN", "NULL", "None", ".", "..", ":", "n.d.", "missing", "\\N"]
)
def test_spellings_of_a_missing_value(read, gap):
    content = as_csv([[gap if cell is None else cell for cell in row] for row in ROWS])
    xr.testing.assert_identical(read(content), CLEAN)


def test_none_is_a_category_among_words(read):
    panel = read("region,time,policy\na,1,none\na,2,masks\na,3,NA\n")
    assert panel["policy"].fillna("gap").values.tolist() == [["none", "masks", "gap"]]


def values(read, entries, delimiter=",", **options):
    rows = [["a", time, entry] for time, entry in enumerate(entries)]
    return read(as_csv([["region", "time", "y"], *rows], delimiter), **options)["y"].values[0]


@pytest.mark.parametrize("entry", ["-", "\u2013", "#DIV/0!"])
def test_a_dash_or_an_error_is_missing_with_a_warning(read, entry):
    with pytest.warns(UserWarning, match="read as missing.*missing=.*replace="):
        np.testing.assert_array_equal(values(read, [1, entry]), [1, np.nan])
    np.testing.assert_array_equal(values(read, [1, entry], missing=[entry]), [1, np.nan])
    np.testing.assert_array_equal(values(read, [1, entry], replace={entry: 0}), [1, 0])


@pytest.mark.parametrize("entry", ["<5", "< 5", "≤4", "*"])
def test_suppressed_counts_need_missing_or_replace(read, entry):
    entries = [entry, entry, 12]
    with pytest.raises(ValueError, match=r"(?s)suppressed.*missing=\[.*replace=\{.* 2 "):
        values(read, entries)
    np.testing.assert_array_equal(values(read, entries, missing=[entry]), [np.nan, np.nan, 12])
    np.testing.assert_array_equal(values(read, entries, replace={entry: 2}), [2, 2, 12])


def test_numeric_codes_for_missing(read):
    np.testing.assert_array_equal(
        values(read, [-99, "-99.0", 1], missing=[-99]), [np.nan] * 2 + [1]
    )
    coded = CLEAN.fillna(-99)
    for source in (coded, coded.to_dataframe()):
        xr.testing.assert_identical(read_panel(source, missing=[-99]), CLEAN)
    assert coded.notnull().all().to_array().all()


@pytest.mark.parametrize(
    ("entry", "delimiter", "point", "comma"),
    [
        ("1,234", ",", 1234, 1.234),
        ("1,234", ";", 1234, 1.234),
        ("1.234", ";", 1.234, 1234),
        ("1.234", "\t", 1.234, 1234),
    ],
)
def test_ambiguous_numbers_need_decimal(read, entry, delimiter, point, comma):
    with pytest.raises(ValueError, match=f"is {point} with decimal='.' and {comma} with decimal"):
        values(read, [entry, 7], delimiter)
    assert values(read, [entry, 7], delimiter, decimal=".").tolist() == [point, 7]
    assert values(read, [entry, 7], delimiter, decimal=",").tolist() == [comma, 7]


def test_another_column_settles_the_decimal_mark(read):
    assert read("region;time;y;x\na;1;1.234;0,5\n")["y"].item() == 1234
    assert read("region;time;y;x\na;1;1.234;0.5\n")["y"].item() == 1.234
    assert values(read, ["1.234", 7]).tolist() == [1.234, 7]
    with pytest.raises(ValueError, match="ambiguous"):
        read('region,time,y,codes\na,1,1.234,"1,2"\n')


def test_numbers_that_disagree(read):
    with pytest.raises(ValueError, match="mixes decimal points and decimal commas"):
        values(read, ["1.5", "2,5"])
    with pytest.raises(ValueError, match=r"(?s)do not fit decimal=','.* 2 +1\.5"):
        values(read, ["1.5", "2,5"], decimal=",")
    with pytest.warns(UserWarning, match="read as text because of 'about 3'.*missing="):
        assert values(read, [1, 2, "about 3"]).tolist() == ["1", "2", "about 3"]


@pytest.mark.parametrize("written", ["11001.0", "11001,0", " 11001"])
def test_ids_that_became_decimals(read, written):
    panel = read(f"region;time;y\n{written};1;1\n11001;2;2\n9;1;3\n")
    assert panel["region"].values.tolist() == [9, 11001]


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        (["01001", "1001"], "leading zeros"),
        (["Kent", "KENT"], "case"),
        (["1.1E+11", "7"], "rounded"),
    ],
)
def test_doubtful_ids_warn(read, ids, message):
    with pytest.warns(UserWarning, match=message):
        assert read(as_csv([DIMS, *([each, 1] for each in ids)])).sizes["region"] == 2


def test_a_panel_joins_a_graph_in_another_unicode_form():
    options = {"formula": "cases ~ 1", "panel": CLEAN, "family": "poisson"}
    graph = nx.path_graph(["Sa\u0303o\u00a0Paulo", "01001", "NA"])
    assert prepare(graph=graph, **options).edges.tolist() == [[0, 1], [0, 2]]
    with pytest.raises(ValueError, match="only by accents"):
        prepare(graph=nx.path_graph(["Sao Paulo", "01001", "NA"]), **options)


def show_zeros(book):
    for cell in book["Data"]["A"][1:3]:
        cell.value, cell.number_format = 1001, "00000"


WORKBOOKS = {
    "xlsx": lambda: as_xlsx({"Data": ROWS}),
    "xls": lambda: as_xls(TITLE + ROWS + NOTES),
    "gzipped": lambda: gzip.compress(as_xlsx({"Data": ROWS})),
    "title and notes": lambda: as_xlsx({"Data": [[None, *row] for row in TITLE + ROWS + NOTES]}),
    "other sheets": lambda: as_xlsx({"About": TITLE, "Empty": [], "Data": ROWS}),
    "1904": lambda: as_xlsx({"Data": ROWS}, lambda book: setattr(book, "epoch", CALENDAR_MAC_1904)),
    "zeros by format": lambda: as_xlsx({"Data": ROWS}, show_zeros),
    "text beside numbers": lambda: as_xlsx({"Data": [*ROWS[:-2], [*BODY[4][:3], "0,25"], BODY[5]]}),
    "hidden copy": lambda: as_xlsx(
        {"Data": ROWS, "Old": ROWS[:2]}, lambda book: setattr(book["Old"], "sheet_state", "hidden")
    ),
}


@pytest.mark.parametrize("form", WORKBOOKS)
def test_workbooks_give_the_clean_panel(read, form):
    xr.testing.assert_identical(read(WORKBOOKS[form]()), CLEAN)


def test_several_tables_need_sheet(read):
    content = as_xlsx({"2019": ROWS[:2], "2020": ROWS})
    with pytest.raises(ValueError, match=r"'2019', '2020'.*sheet="):
        read(content)
    with pytest.raises(ValueError, match=r"no sheet 0.*'2019', '2020'"):
        read(content, sheet=0)
    for sheet in ("2020", 2020):
        xr.testing.assert_identical(read(content, sheet=sheet), CLEAN)


def test_formulas_with_no_saved_result_are_not_taken_for_gaps(read):
    with pytest.raises(ValueError, match="never saved"):
        read(as_xlsx({"Data": [HEADER, ["a", 1, 2, "=C2/2"]]}))


def test_parquet(read):
    frame = pd.DataFrame(BODY, columns=HEADER)
    for table in (frame, frame.set_index(["region", "time"]), frame.astype({"region": "category"})):
        xr.testing.assert_identical(read(table.to_parquet()), CLEAN)


def test_netcdf(read):
    for engine in ("h5netcdf", "scipy"):
        xr.testing.assert_identical(read(netcdf(CLEAN, engine)), CLEAN)
    stations = CLEAN.rename_dims(region="station").rename(region="name", time="Date").transpose()
    stations = stations.drop_indexes("name", errors="ignore")
    with pytest.raises(ValueError, match=r"no dimension 'region'.*region=.*'name'"):
        read(netcdf(stations))
    xr.testing.assert_identical(read(netcdf(stations), region="name", time="date"), CLEAN)
    long = CLEAN.stack(row=DIMS).reset_index("row")
    xr.testing.assert_identical(read(netcdf(long)), CLEAN)


def test_netcdf_times_that_are_not_dates(read):
    months = CLEAN.assign_coords(time=("time", [0, 1], {"units": "fortnights since 2020-01-01"}))
    with pytest.raises(ValueError, match="unit or a calendar"):
        read(netcdf(months))


@pytest.mark.parametrize(
    "make",
    [
        WORKBOOKS["xlsx"],
        WORKBOOKS["xls"],
        lambda: CLEAN.to_dataframe().to_parquet(),
        lambda: netcdf(CLEAN),
        lambda: netcdf(CLEAN, "scipy"),
    ],
    ids=["xlsx", "xls", "parquet", "netcdf4", "netcdf3"],
)
def test_files_cut_short(read, make):
    content = make()
    for length in (10, len(content) // 3):
        with pytest.raises(ValueError, match="cut short"):
            read(content[:length])


def test_an_archive_is_not_a_workbook(read):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("panel.csv", CSV)
    with pytest.raises(ValueError, match="another kind of archive"):
        read(content.getvalue())


WIDE_FORMS = {
    "csv": lambda: as_csv(WIDE),
    "title and notes": lambda: as_csv(TITLE + WIDE + NOTES, ";"),
    "day-first": lambda: as_csv([["region", "06/01/2020", "13/01/2020"], *WIDE[1:]]),
    "weeks": lambda: as_csv([["REGION", "2020-W02", "2020-W03"], *WIDE[1:]]),
    "from R": lambda: as_csv([["region", "X2020.01.06", "X2020.01.13"], *WIDE[1:]]),
    "prefixed": lambda: as_csv([["region", "Cases_2020-01-06", "Cases_2020-01-13"], *WIDE[1:]]),
    "xlsx": lambda: as_xlsx({"Data": TITLE + WIDE}),
    "xls": lambda: as_xls(WIDE),
    "parquet": lambda: pd.DataFrame(WIDE[1:], columns=list(map(str, WIDE[0]))).to_parquet(),
}


@pytest.mark.parametrize("form", WIDE_FORMS)
def test_wide_tables_give_the_clean_panel(read, form):
    xr.testing.assert_identical(read(WIDE_FORMS[form](), wide="cases"), CLEAN[["cases"]])


def test_a_wide_frame():
    frame = CLEAN["cases"].to_pandas()
    xr.testing.assert_identical(read_panel(frame, wide="cases"), CLEAN[["cases"]])


def test_wide_tables_with_several_variables_and_constants(read):
    wide = "region,pop2020,y_2020,y_2019,x 2020\nb,10,1,2,5\na,20,3,4,6\n"
    long = "region,time,y,x,pop2020\na,2019,4,,20\na,2020,3,6,20\nb,2019,2,,10\nb,2020,1,5,10\n"
    xr.testing.assert_identical(read(wide, wide=["y", "x"]), read(long))


def test_wide_totals_and_notes_go_but_a_region_with_no_values_stays(read):
    content = "region,2019,2020,Total\na,1,2,3\nTotal,1,2,3\nb,,,\n\nProvisional,,,\n"
    with pytest.warns(UserWarning, match="left out") as caught:
        panel = read(content, wide="y")
    assert len(caught) == 2
    xr.testing.assert_identical(panel, read("region,2019,2020\na,1,2\nb,,\n", wide="y"))


@pytest.mark.parametrize(
    ("content", "wide", "message"),
    [
        (as_csv(WIDE), None, "are periods.*wide='cases'"),
        (CSV, "y", "Leave wide= out"),
        ("region,2020\na,1\na,2\n", "y", "duplicate rows"),
        ("region,low,high\na,1,2\n", "y", "No column is named for a period"),
        ("region,2019,2020,2O21\na,1,2,3\n", "y", "(?s)unreadable.*2o21"),
        ("region,2020-01,Jan 2020\na,1,2\n", "y", "unreadable"),
        ("region,2020,2020.0\na,1,2\n", "y", "same time"),
        ("region,2020,2020\na,1,2\n", "y", "More than one column"),
        ("region,y,2020\na,1,2\n", "y", "taken"),
        ("region,2019,2020\na,1,2\nb,3,<5\n", "y", r"(?s)suppressed.* 3 +<5"),
        ("region,2019,2020\na,1,2\nb,3", "y", "cut short"),
    ],
)
def test_bad_wide_tables(read, content, wide, message):
    with pytest.raises(ValueError, match=message):
        read(content, wide=wide)
