import base64
import csv
from html.parser import HTMLParser

import awkward_fits
import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from awkward_fits import FITS, MAP, REGIONS, TEXT, changed, results_of
from fake_fits import fake_car_fit, fake_dlnm_fit, fake_fit, path_edges

import stcluster as stc
from stcluster.posterior.checks import Check, Problem
from stcluster.report import ReportOptions, markup, write_csv, write_geopackage, write_page
from stcluster.report.checks import WORDING, findings, verdict
from stcluster.report.exports import write_for_spreadsheet

pytestmark = pytest.mark.filterwarnings("error")


class Page(HTMLParser):
    def __init__(self, results, folder):
        super().__init__()
        self.tags, self.pieces = [], []
        write_page(results, folder / "report.html")
        self.feed((folder / "report.html").read_text(encoding="utf-8"))
        self.text = "|".join(self.pieces)
        self.pictures = [attrs["alt"] for name, attrs in self.tags if name == "img"]

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.pieces.append(data)


@pytest.fixture(autouse=True)
def small_pictures(monkeypatch):
    monkeypatch.setattr(markup, "_DPI", 20)


@pytest.mark.parametrize(
    ("model", "pictures", "says"),
    [
        ("spanning_tree", 5, ["has 3 clusters", f"@{TEXT}1 (Łódź)|0|75%"]),
        ("car", 4, [f"{TEXT}|1|1.65|", "in 3 of the 6 regions", f"interval|@{TEXT}5 ({TEXT})|2.7"]),
        ("dlnm", 7, [f"The overall effect of {TEXT}", f"@{TEXT}1 (Łódź)|0|75%"]),
        ("dynamic_mixture", 4, ["2 of the 6 sites moved to a higher", f"{TEXT}|1|1|1.6"]),
    ],
)
def test_a_loaded_fit_gives_a_whole_page_in_which_text_stays_text(model, pictures, says, tmp_path):
    stc.save(FITS[model](), tmp_path / "fit.nc")
    options = ReportOptions(title=f"</title><script>{TEXT}", names="name")
    before = plt.get_fignums()
    with plt.rc_context({"text.usetex": True}):
        page = Page(results_of(stc.load(tmp_path / "fit.nc"), MAP, options), tmp_path)
    assert plt.get_fignums() == before
    assert len(page.pictures) == pictures
    for text in [*says, options.title, f"`{TEXT}` ~ 1"]:
        assert text in page.text
    for name, attrs in page.tags:
        assert name not in ("i", "script", "link")
        assert attrs.get("href", "#").startswith("#")
        if name == "img":
            kind, content = attrs["src"].split(",")
            assert kind == "data:image/png;base64"
            assert base64.b64decode(content).startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "make",
    [
        awkward_fits.spanning_tree,
        lambda: awkward_fits.car("gaussian"),
        lambda: awkward_fits.dlnm(1),
    ],
)
def test_a_page_without_a_map_says_so(make, tmp_path):
    page = Page(results_of(make()), tmp_path)
    assert "No map was given" in page.text
    assert page.pictures and not any("Map" in name for name in page.pictures)


@pytest.mark.parametrize("model", FITS)
def test_the_table_and_the_layer_are_joined_by_id(model, tmp_path):
    results = results_of(FITS[model](), MAP, ReportOptions(names="name"))
    write_csv(results, tmp_path / "regions.csv")
    write_geopackage(results, tmp_path / "regions.gpkg")
    layer = gpd.read_file(tmp_path / "regions.gpkg").set_index("region").loc[REGIONS]
    assert layer.crs == MAP.crs
    assert layer.geom_equals(MAP.geometry.loc[REGIONS]).all()
    assert layer["name"].tolist() == MAP["name"].loc[REGIONS].tolist()

    rows, suffix = pd.read_csv(tmp_path / "regions.csv", index_col="region"), ""
    if model in ("car", "dynamic_mixture"):
        assert len(rows) == 12
        rows, suffix = rows[rows["time"] == 2002], "_2002"
    rows = rows.loc[[*REGIONS[:-1], f"'{TEXT}"]]
    assert rows["name"].str.startswith("'@").all()
    expected = {"probability": [1, 0.75, 1, 1, 1, 1], "cluster": [0, 0, 1, 0, 0, 1]}
    if model == "spanning_tree":
        expected["cluster"][-1] = 2
    if model == "dlnm":
        expected["effect"] = range(6)
    if model == "car":
        expected = {"estimate": np.exp(np.linspace(-1, 1, 6)), "exceedance": [0, 0, 0, 1, 1, 1]}
    for name, values in expected.items():
        np.testing.assert_allclose(rows[name], values, atol=0.02)
        np.testing.assert_allclose(layer[name + suffix], rows[name])


def test_no_cell_or_header_is_a_formula(tmp_path):
    harmful = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", "\r=1", " =1", "\uff1d1"]
    harmless = ['a";=1', "a\n=1", "007"]
    texts = harmful + harmless
    write_for_spreadsheet(pd.DataFrame({"=A1": texts, "-x": -1.5}), tmp_path / "table.csv")
    with open(tmp_path / "table.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)
    assert header == ["'=A1", "'-x"]
    assert rows == [[f"'{text}" if text in harmful else text, -1.5] for text in texts]


def test_a_layer_keeps_the_latest_periods_that_it_has_room_for(tmp_path):
    fit = fake_car_fit(np.ones((6, 480)), regions=REGIONS, curve=np.zeros((1, 2, 6, 480)))
    with pytest.warns(UserWarning, match="last 475 of the 480"):
        write_geopackage(
            results_of(fit, MAP.set_crs(None, allow_override=True)), tmp_path / "a.gpkg"
        )
    columns = gpd.read_file(tmp_path / "a.gpkg", rows=1).columns
    assert "estimate_479" in columns and "estimate_4" not in columns


def sound_fit(label=None, draws=400):
    label = np.tile([0, 0, 0, 1, 1, 1], (2, draws, 1)) if label is None else label
    stats = {"diverging": np.zeros(label.shape[:2], bool)}
    stats["lp"] = np.random.default_rng(0).normal(size=label.shape[:2])
    return fake_fit(
        label,
        edges=path_edges(6),
        stats=stats,
        constants={"response": np.ones((6, 2))},
        curve=np.zeros((*label.shape, 2)),
    )


def problems(fit):
    found = findings(results_of(fit))
    return {f.question: f.outcome for f in found if f.outcome != "Passed"}, verdict(found)[0].text


def test_a_sound_fit_passes_and_a_check_that_was_not_made_does_not():
    assert problems(sound_fit()) == ({}, "The calculation passed its checks.")
    assert len(findings(results_of(sound_fit()))) == 5
    passed = [f.question for f in findings(results_of(sound_fit(draws=4))) if f.outcome == "Passed"]
    assert passed == ["Did it run without numerical trouble?"]
    no_labels = findings(results_of(awkward_fits.car()))
    assert not any("same clusters" in f.question for f in no_labels)


def test_each_warning_has_its_plain_words():
    sound, ones = sound_fit(), np.ones((2, 400), bool)
    apart = np.repeat([[[0, 0, 0, 1, 1, 1]], [[0, 1, 1, 1, 1, 1]]], 400, axis=1)
    basis = stc.crossbasis(pd.Series(np.arange(9.0) ** 2), lag=0, argvar={"fun": "lin"})
    slow = np.tile(np.repeat(np.random.default_rng(0).normal(size=20), 10), (2, 2))
    cases = [
        ("enough draws", "Failed", sound_fit(draws=4)),
        ("settle", "Failed", changed(sound, stats={"lp": np.cumsum(ones, axis=1)})),
        ("precise", "Caution", changed(sound, stats={"lp": slow})),
        ("numerical", "Caution", changed(sound, stats={"diverging": ones})),
        ("proper numbers", "Failed", changed(sound, stats={"lp": ones * np.nan})),
        ("scored", "Caution", changed(sound, stats={"failed_cluster_fits": ones})),
        ("same clusters", "Failed", sound_fit(apart)),
        ("boundaries", "Failed", sound_fit(apart)),
        ("simplify", "Caution", sound_fit(np.tile(np.arange(6), (2, 400, 1)))),
        ("attempts to compare", "Caution", sound.isel(chain=[0])),
        ("finish", "Caution", changed(sound, {"interrupted": 1})),
        (
            "members",
            "Caution",
            fake_dlnm_fit(basis, np.ones((2, 400, 2, 1)), np.zeros((2, 400, 1), int)),
        ),
    ]
    for word, outcome, fit in cases:
        found, banner = problems(fit)
        assert [o for question, o in found.items() if word in question] == [outcome], word
        assert not any("other warning" in question for question in found)
        assert banner.startswith("Do not rely" if outcome == "Failed" else "Read these"), word


def test_every_check_has_plain_words_whatever_its_message_says(monkeypatch):
    for check in Check:
        reworded = [Problem(check, "Something new.")]
        monkeypatch.setattr("stcluster.report.checks.find_problems", lambda _, p=reworded: p)
        assert findings(results_of(sound_fit()))[0] == (*WORDING[check][:3], "Something new.")


def test_a_report_needs_a_model_of_the_zoo_and_a_map_of_its_regions():
    with pytest.raises(ValueError, match="model of your own"):
        results_of(changed(sound_fit(), {"model": "mine"}))
    with pytest.raises(ValueError, match="r3"):
        results_of(awkward_fits.car(), MAP.drop("r3"))


def test_a_rate_per_head_is_not_read_against_one(tmp_path):
    page = Page(results_of(awkward_fits.car(expected=50_000.0)), tmp_path)
    assert "divided by the population" in page.text
    assert "as expected" not in page.text and "surely above" not in page.text


def test_an_estimate_has_the_digits_that_its_interval_needs():
    assert markup.estimate(1.0003, 1.0002, 1.0004) == ("1.0003", "1.0002 to 1.0004")
    assert markup.estimate(-1234.5, -2000, 0) == ("-1,234", "-2,000 to 0")


def test_members_are_listed_in_the_order_of_their_numbers():
    assert markup.listing(["10", "2", "13", "0"]) == "0, 2, 10, 13"
    assert markup.listing(["Ward 10", "Ash", "Ward 9"]) == "Ash, Ward 9, Ward 10"
