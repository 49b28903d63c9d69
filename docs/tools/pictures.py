"""Draw the manual's pictures from simulated data: python docs/tools/pictures.py [NAME ...]"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import geopandas as gpd
import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from PIL import Image
from shapely import box

import stcluster as stc

DOCS = Path(__file__).resolve().parents[1]
WIDTH = 1000  # pixels
SAMPLING = {"chains": 2, "warmup": 500, "draws": 500, "seed": 0, "progress": False}


def tutorial() -> Figure:
    page, names = (DOCS / "tutorial.md").read_text(encoding="utf-8"), dict[str, Any]()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    return names["figure"]


def spanning_tree() -> Figure:
    data = stc.models.simulate_spanning_tree("polynomial", seed=0)
    panel = data.panel.isel(time=slice(None, None, 10))
    model = stc.models.spanning_tree(
        "y ~ poly(time, 2)", panel, data.graph, family="poisson", expected="population"
    )
    fit = stc.sample(model, **SAMPLING)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained")
    stc.plot.cluster_map(fit, data.map, ax=left)
    stc.plot.boundaries(fit, data.map, ax=right)
    return figure


def car() -> Figure:
    side = 10
    data = stc.models.simulate_car(periods=12, side=side, seed=0)
    cells = [box(k % side, k // side, k % side + 1, k // side + 1) for k in range(side**2)]
    grid = gpd.GeoDataFrame({"region": list(data.graph)}, geometry=cells)
    model = stc.models.car(
        "y ~ x1 + x2", data.panel, data.graph, family="binomial", trials="trials"
    )
    return stc.plot.effects(stc.sample(model, **SAMPLING), grid)


def dlnm() -> Figure:
    data = stc.models.simulate_dlnm(seed=0)
    settings = {"family": "negative_binomial", "expected": "population", "clusters": 3}
    model = stc.models.dlnm("cases ~ 1", data.panel, data.graph, data.basis, **settings)
    return stc.plot.lag_surfaces(stc.sample(model, **SAMPLING))


def dynamic_mixture() -> Figure:
    data = stc.models.simulate_dynamic_mixture(seed=0, clusters=3, n_sites=60, periods=12)
    model = stc.models.dynamic_mixture("y ~ 1", data.panel, data.sites, clusters=3)
    return stc.plot.period_maps(stc.sample(model, **SAMPLING), times=data.panel.time.values[:3])


def save(figure: Figure, name: str) -> None:
    """With a palette, to keep the file small."""
    png = io.BytesIO()
    figure.savefig(png, dpi=WIDTH / figure.get_figwidth(), facecolor="white", bbox_inches="tight")
    picture = Image.open(png).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    picture.save(DOCS / "pictures" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    stc.cache_compilations()
    for draw in (tutorial, spanning_tree, car, dlnm, dynamic_mixture):
        if draw.__name__ in sys.argv[1:] or not sys.argv[1:]:
            save(draw(), draw.__name__)
