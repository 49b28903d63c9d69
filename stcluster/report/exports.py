"""Each region's results as a CSV file for spreadsheets and a GeoPackage for QGIS."""

import csv
import io
import unicodedata
import warnings
from pathlib import Path

import geopandas as gpd
import pandas as pd

from stcluster.data.time_axis import coordinate_text
from stcluster.figures.maps import shapes_of
from stcluster.util.messages import warn_user
from stcluster.util.writing import write_whole

from .results import Results

_FORMULA_STARTS = ("=", "+", "-", "@")
_MOST_COLUMNS = 1900  # SQLite, which holds a GeoPackage, allows 2,000


def write_csv(results: Results, path: Path) -> None:
    """A row for each region, or for each region and time."""
    found = results.by_region
    if results.names is not None:
        found = found.assign(name=("region", results.names))[["name", *found.data_vars]]
    dims = [dim for dim in ("region", "time") if dim in found.dims]
    write_for_spreadsheet(found.to_dataframe(dims).reset_index(), path)


def write_for_spreadsheet(table: pd.DataFrame, path: Path) -> None:
    """Write CSV in which no cell or header is taken for a formula."""
    inert = table.rename(columns=_as_text)
    for name in inert.select_dtypes(exclude=["number", "datetime", "bool"]):
        inert[name] = inert[name].map(_as_text)
    # Quotes keep text whole where the list separator is ";". The mark makes Excel read UTF-8.
    rounded = inert.round(dict.fromkeys(["probability", "exceedance"], 6))
    text = rounded.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC)
    write_whole(text.encode("utf-8-sig"), path, "The table")


def _as_text(value: object) -> object:
    if not isinstance(value, str):
        return value
    # Some spreadsheets skip leading space, and take a full-width sign for the plain one.
    is_formula = unicodedata.normalize("NFKC", value).lstrip().startswith(_FORMULA_STARTS)
    return f"'{value}" if is_formula or value.startswith(("\t", "\r", "\n")) else value


def write_geopackage(results: Results, path: Path) -> None:
    """One feature for each region. Results by time get a column for each, as in cluster_2012."""
    if results.map is None:
        raise ValueError("A GeoPackage needs a map.")
    found = results.by_region
    columns = {"region": results.regions}
    if results.names is not None:
        columns["name"] = results.names
    most_times = _MOST_COLUMNS // len(found.data_vars)
    if found.sizes.get("time", 0) > most_times:
        warn_user(
            f"A GeoPackage has room for only the last {most_times} of the {found.sizes['time']} "
            "periods. The CSV file has them all."
        )
        found = found.isel(time=slice(-most_times, None))
    for name, values in found.data_vars.items():
        if "time" not in values.dims:
            columns[str(name)] = values.to_numpy()
            continue
        for time in values["time"].to_numpy():
            columns[f"{name}_{coordinate_text(time)}"] = values.sel(time=time).to_numpy()
    layer = gpd.GeoDataFrame(columns, geometry=shapes_of(results.regions, results.map, "region"))
    # GDAL would read a '!' in the path as part of an address, and words a full disk as SQL.
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        # Older QGIS releases warn about the newest version of the format.
        layer.to_file(content, layer="regions", driver="GPKG", VERSION="1.3")
    write_whole(content.getbuffer(), path, "The map layer")
