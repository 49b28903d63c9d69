"""The demo: which US states' incomes rose and fell together, 1929 to 2009."""

import io
import warnings
from importlib.util import find_spec
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from stcluster import models, plot
from stcluster.data import read_graph, read_panel
from stcluster.posterior.partitions.estimates import partition
from stcluster.sampling.api import sample
from stcluster.sampling.diagnostics import SamplingWarning
from stcluster.storage import save
from stcluster.util.writing import write_whole

# No two states' series are quite alike, so the data alone would leave most on their own.
LOG_PENALTY = -20
# Consecutive years are near copies, which the model would count as independent evidence.
YEARS_APART = 5


def us_incomes() -> tuple[xr.Dataset, gpd.GeoDataFrame]:
    """The 48 contiguous states' income per head relative to their mean, and their map.

    The figures are the US Bureau of Economic Analysis's, as shipped inside libpysal.
    """
    # Importing libpysal.examples would try to fetch its catalogue from the network.
    folder = Path(find_spec("libpysal").origin).parent / "examples" / "us_income"  # type: ignore[arg-type,union-attr]
    income = pd.read_csv(folder / "usjoin.csv", index_col="Name").drop(columns="STATE_FIPS")
    relative = (
        (income / income.mean()).rename(columns=int).rename_axis(index="region", columns="time")
    )
    states = gpd.read_file(folder / "us48.shp").rename(columns={"STATE_NAME": "region"})
    states = states[["region", "geometry"]].set_crs(4326, allow_override=True)
    return read_panel(relative.stack().rename("relative_income").reset_index()), states


def run_demo(output: Path, seed: int, warmup: int, draws: int) -> None:
    output.mkdir(parents=True, exist_ok=True)
    panel, states = us_incomes()
    panel = panel.isel(time=slice(None, None, YEARS_APART))
    model = models.spanning_tree(
        "relative_income ~ poly(time, 3)", panel, read_graph(states), log_penalty=LOG_PENALTY
    )
    # They are printed below, after the summary.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SamplingWarning)
        fit = sample(model, warmup=warmup, draws=draws, seed=seed)
    save(fit, output / "us_income.nc")
    labels = partition(fit)
    picture = io.BytesIO()
    plot.overview(fit, states, labels=labels).savefig(picture, format="png", dpi=130)
    write_whole(picture.getbuffer(), output / "us_income.png", "The picture")

    years = panel.time.values
    print(f"Income per head relative to the states' mean, {years[0]} to {years[-1]}")
    for number in np.unique(labels):
        members = panel.sel(region=labels.region[labels == number])
        start, end = members.relative_income.mean("region").values[[0, -1]]
        print(f"  {number}: {start:.2f} to {end:.2f}  {', '.join(members.region.values)}")
    for warning in caught:
        print(f"Warning: {warning.message}")
    print(f"Wrote {output / 'us_income.png'} and {output / 'us_income.nc'}")
