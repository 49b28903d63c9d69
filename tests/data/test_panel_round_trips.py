"""Any panel, written in any mix of the forms, reads back as itself."""

import gzip
import unicodedata
from datetime import date, timedelta

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from panel_files import as_csv, as_xlsx, read_saved

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SEEDED = settings(derandomize=True, database=None, deadline=None)

NAMES = ["NA", "null", "01001", "11001", "São Paulo", "Côte-d'Or", "Kent, East", 'A "B"; C', "Åre"]
IDS = st.one_of(
    st.lists(st.sampled_from(NAMES), min_size=2, max_size=4, unique=True),
    st.lists(st.integers(1, 10**7), min_size=1, max_size=4, unique=True),
)
VALUES = st.one_of(
    st.just(np.nan), st.integers(0, 3000), st.integers(-(10**10), 10**10).map(lambda n: n / 1000)
)
# Each way to write a Monday, with the time_format= that settles it.
DATE_FORMS = [
    ("day-first", lambda day: f"{day:%d/%m/%Y}"),
    ("day-first", lambda day: f"{day.day}.{day.month}.{day:%y}"),
    ("month-first", lambda day: f"{day.month}/{day.day}/{day.year}"),
    ("year-first", date.isoformat),
    ("iso-week", lambda day: f"{day:%G-W%V}"),
    ("iso-week", lambda day: f"{day:%G%V}"),
    ("excel", lambda day: str((day - date(1899, 12, 30)).days)),
]
# Thousands separator and decimal mark.
NUMBER_FORMS = [("", "."), (",", "."), ("", ","), (".", ","), ("\u00a0", ","), ("'", ".")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("round-trips")


@st.composite
def panels(draw):
    ids = sorted(draw(IDS))
    start = date(draw(st.integers(1990, 2040)), 1, 1) + timedelta(draw(st.integers(0, 365)))
    weeks = sorted(draw(st.sets(st.integers(0, 12), min_size=1, max_size=4)))
    days = [start + timedelta(7 * week - start.weekday()) for week in weeks]
    size = len(ids) * len(days)
    values = np.array(draw(st.lists(VALUES, min_size=size, max_size=size)), float)
    return xr.Dataset(
        {"y": (("region", "time"), values.reshape(len(ids), -1))},
        {"region": ids, "time": np.array(days, "M8[us]")},
    )


def table(draw, panel, write_day, write_value):
    """The rows of a long or a wide table in any order, and the value of wide= that reads them."""
    form = draw(st.sampled_from(["NFC", "NFD"]))
    suffix = draw(st.sampled_from(["", ".0"]))
    ids = [
        unicodedata.normalize(form, each) if isinstance(each, str) else f"{each}{suffix}"
        for each in panel["region"].values.tolist()
    ]
    days = [write_day(day) for day in panel["time"].values.astype("M8[D]").tolist()]
    grid = [[write_value(value) for value in row] for row in panel["y"].values.tolist()]
    spell = draw(st.sampled_from([str, str.upper, " {} ".format]))
    if wide := draw(st.sampled_from([None, "y"])):
        header = [spell("region"), *days]
        body = [[region, *row] for region, row in zip(ids, grid, strict=True)]
    else:
        header = [spell(name) for name in ("region", "time", "y")]
        body = [[ids[i], days[j], grid[i][j]] for i, j in np.ndindex(panel["y"].shape)]
    title = draw(st.sampled_from([[], [["Table 1; cases, by week"], []]]))
    notes = draw(st.sampled_from([[], [[], ["Source: a ministry"]]]))
    return [*title, header, *draw(st.permutations(body)), *notes], wide


@st.composite
def text_files(draw):
    panel = draw(panels())
    time_format, write_day = draw(st.sampled_from(DATE_FORMS))
    thousands, decimal = draw(st.sampled_from(NUMBER_FORMS))
    marks = str.maketrans({",": thousands, ".": decimal})
    gap = draw(st.sampled_from(["", "NA", "n/a", ".."]))

    def write_value(value):
        return gap if np.isnan(value) else f"{value:,}".removesuffix(".0").translate(marks)

    rows, wide = table(draw, panel, write_day, write_value)
    delimiter = draw(st.sampled_from(",;\t"))
    text = as_csv(rows, delimiter, lineterminator=draw(st.sampled_from(["\n", "\r\n", "\n\n"])))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    if encoding == "cp1252":
        text = unicodedata.normalize("NFC", text)
    content = draw(st.sampled_from([bytes, gzip.compress]))(text.encode(encoding))
    options = {"wide": wide, "encoding": encoding if encoding == "cp1252" else None}
    # A plain CSV file's 1.234 is a fraction by definition, and so is a lone one between tabs.
    if thousands == "." and delimiter != ";":
        options["decimal"] = decimal
    return panel, content, options, {"time_format": time_format, "decimal": decimal}


@settings(SEEDED, max_examples=50)
@given(text_files())
def test_text_reads_back_or_names_the_argument_that_makes_it(folder, case):
    panel, content, options, answers = case
    while True:
        try:
            found = read_saved(folder, content, **options)
            break
        except ValueError as error:
            asked = [name for name in answers if f"{name}=" in str(error) and name not in options]
            assert asked, error
            options = options | {asked[0]: answers[asked[0]]}
    xr.testing.assert_identical(found, panel)


@settings(SEEDED, max_examples=15)
@given(panels(), st.data())
def test_workbooks_read_back(folder, panel, data):
    rows, wide = table(data.draw, panel, lambda day: day, lambda y: None if np.isnan(y) else y)
    xr.testing.assert_identical(read_saved(folder, as_xlsx({"Data": rows}), wide=wide), panel)


@settings(SEEDED, max_examples=10)
@given(panels())
def test_parquet_and_netcdf_read_back(folder, panel):
    for content in (panel.to_dataframe().to_parquet(), bytes(panel.to_netcdf(engine="h5netcdf"))):
        xr.testing.assert_identical(read_saved(folder, content), panel)
