"""What blank periods cost a CAR fit, and what a forecast costs beside its fit."""

import time
import warnings
from pathlib import Path

import pandas as pd
from common import Row, alone, cpu_seconds, data_folder, row_of

import stcluster as stc

AHEAD = 8
COUNTS = {"family": "poisson", "expected": "population"}


def read(name: str) -> tuple:
    warnings.filterwarnings("ignore", ".*connected components")
    folder = data_folder(name)
    return stc.read_panel(next(folder.glob("panel.csv*"))), stc.read_graph(folder / "edges.csv")


def fifth(form: str, is_blank: bool) -> Row:
    """The last fifth of the periods is blank, or else absent. Every variable counts."""
    panel, graph = read("glasgow_sales")
    panel = panel.head(time=10)
    is_early = panel.time <= panel.time[7]
    panel = panel.assign(sales=panel.sales.where(is_early)) if is_blank else panel.head(time=8)
    model = stc.models.car("sales ~ 1", panel, graph, family="binomial", trials="stock", form=form)
    seconds, fit = cpu_seconds(stc.sample, model, seed=0, progress=False)
    name = f"{form}, {'blank' if is_blank else 'absent'}"
    return row_of(name, seconds, fit.posterior, fit.sample_stats.diverging)


def forecast() -> None:
    panel, graph = read("minas_dengue")
    panel = panel.sel(time=slice("2022-07-01", "2023-07-31"))
    later = pd.date_range(panel.time.values[-1], periods=AHEAD + 1, freq="7D")[1:]
    new_data = panel[["population"]].isel(time=-1, drop=True).assign_coords(time=later)
    model = stc.models.car("cases ~ 1", panel, graph, **COUNTS)
    started = time.perf_counter()
    fit = stc.sample(model, chains=2, warmup=500, draws=500, seed=0, progress=False)
    fitting = time.perf_counter() - started
    Path("/proc/self/clear_refs").write_text("5")  # Linux then forgets the fit's own peak
    before, started = recent_peak_gb(), time.perf_counter()
    draws = stc.predict(fit, model, new_data, seed=0).predictions.cases
    seconds = time.perf_counter() - started
    print(
        f"{draws.shape} predicted in {seconds:.1f} s, {seconds / fitting:.1%} of the fit's "
        f"{fitting:.0f} s, and in {recent_peak_gb() - before:.2f} GB more"
    )


def recent_peak_gb() -> float:
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 2**20


def main() -> None:
    for form in ("anova", "ar1"):
        blank, absent = (alone(fifth, form, is_blank) for is_blank in (True, False))
        print(f"{form}: with blank periods, {blank.speed / absent.speed:.2f} of the ESS a second")
    alone(forecast)
