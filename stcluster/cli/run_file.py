"""Read a run's TOML file, and make the calls that its tables stand for."""

import inspect
import json
import tomllib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import geopandas as gpd
import pandas as pd
import shapely
import xarray as xr

from stcluster.data import crossbasis, expected_counts, read_graph, read_panel, read_sites
from stcluster.data.geography.map_files import is_map_file, read_map_file
from stcluster.data.geography.maps import read_map
from stcluster.data.geography.region_rows import Rows, split_ids
from stcluster.data.standardisation import Stratified
from stcluster.prediction.validation import cross_validate
from stcluster.report import ReportOptions
from stcluster.samplers.sampler import Model
from stcluster.sampling.api import sample
from stcluster.util.messages import unknown_name
from stcluster.zoo import catalogue

from .keys import arguments, keys_of, may_be_none, require_known

USER_ERRORS = (ValueError, TypeError, OSError, MemoryError, ImportError)

# A model's arguments that are made from tables of their own.
_INPUT_TABLES = {"panel": "panel", "graph": "graph", "sites": "sites", "basis": "crossbasis"}
_PYTHON_ONLY = ("model", "model_kwargs", "coords", "dims", "executor")
_OF_THE_PANEL = ("source", "region", "time", "rates_from", "prob")


class RunFileError(ValueError):
    """A mistake in a run's file or in its data, with the place where it is."""


@dataclass(frozen=True)
class PredictOptions:
    source: Path | None = None  # the new data; by default the run's own panel
    ahead: int | None = None  # or else so many periods after it
    carry: str | Sequence[str] = ()  # the variables that keep their last value in those
    sites: Path | None = None
    response: str | None = None
    incomplete: Literal["error", "blank"] = "error"
    threshold: float | None = None
    relative: bool = False
    target: str | None = None  # as in `stc.hubverse_table`
    reference_date: Any = None
    seed: int = 0
    memory_gb: float = 1.0


@dataclass(frozen=True)
class Run:
    """``tables`` holds the checked Python arguments of each table in the file."""

    path: Path
    model_name: str
    tables: dict[str, dict[str, Any]]
    written_model: str  # its table [model], to tell one model from another

    @property
    def folder(self) -> Path:
        default = self.path.with_name(f"{self.path.stem}-results")
        return self.tables.get("output", {}).get("folder", default)

    @property
    def report(self) -> ReportOptions:
        return ReportOptions(**self.tables.get("report", {}))

    @property
    def predict(self) -> PredictOptions:
        return PredictOptions(**self.tables.get("predict", {}))

    def files(self) -> dict[str, Path]:
        """The files that the run names, by table and key."""
        return {"the run file": self.path} | {
            f"[{table}] {key}": value
            for table, values in self.tables.items()
            for key, value in values.items()
            if isinstance(value, Path) and table != "output"
        }

    def read_panel(self, source: Path | None = None) -> xr.Dataset:
        """Another ``source`` is read as the run's own is, and gets that one's rates."""
        reading: dict = self.tables["panel"] | ({} if source is None else {"source": source})
        with located(self.path, "panel" if source is None else "predict"):
            if "expected_counts" not in self.tables:
                return read_panel(**reading)
            rows = self._rows if source is None else self._read_rows(reading, needs_cases=False)
        with located(self.path, "expected_counts"):
            return rows.panel(self._rates(None))

    def without_hidden_cases(self, panel: xr.Dataset) -> xr.Dataset:
        """With the expected counts made anew from the cases that it still has."""
        if "expected_counts" not in self.tables or "reference" in self.tables["expected_counts"]:
            return panel
        whole = self._rows.panel(self._rates(panel[self._rows.cases].notnull()))
        whole["region"] = panel["region"].values[: whole.sizes["region"]]
        return panel.assign(expected=whole["expected"].reindex_like(panel))

    @cached_property
    def _rows(self) -> Stratified:
        return self._read_rows(self.tables["panel"], needs_cases=True)

    def _read_rows(self, reading: dict[str, Any], needs_cases: bool) -> Stratified:
        names = (self.tables["expected_counts"][key] for key in ("cases", "population", "strata"))
        others = {key: value for key, value in reading.items() if key != "source"}
        return Stratified.read(reading["source"], *names, needs_cases=needs_cases, **others)

    def _rates(self, rates_from: xr.DataArray | None) -> xr.DataArray:
        given = self.tables["expected_counts"]
        return self._rows.rates(given.get("reference"), given.get("by_period", False), rates_from)

    def build_model(self) -> Model:
        made: dict[str, Any] = {"panel": self.read_panel()}
        for table, reader in (("graph", read_graph), ("sites", read_sites)):
            if table in self.tables:
                made[table] = self._call(table, reader)
        if "crossbasis" in self.tables:
            made["basis"] = self._bases(made["panel"])
        function = catalogue.builder(self.model_name)
        inputs = {name: made.get(name) for name in keys_of(function) if name in _INPUT_TABLES}
        if "assign_by" in self.tables["model"]:
            inputs["region_data"] = self.read_map()
        return self._call("model", function, **inputs)

    def _bases(self, panel: xr.Dataset) -> Any:
        def of_column(exposure: str, **options: Any) -> Any:
            if exposure not in (columns := panel.data_vars):
                problem = f"The panel has no column {exposure!r}"
                raise ValueError(unknown_name(problem, exposure, columns))
            return crossbasis(columns[exposure], **options)

        if not _has_named_bases(self.tables["crossbasis"]):
            return self._call("crossbasis", of_column)
        bases = {}
        for name, table in self.tables["crossbasis"].items():
            with located(self.path, f"crossbasis.{name}"):
                bases[name] = of_column(**table)
        return bases

    @property
    def map_table(self) -> str | None:
        """The table that gives the shapes to draw on, if any does."""
        if "graph" in self.tables and "map" not in self.tables:
            source = self.tables["graph"]["source"]
            return "graph" if isinstance(source, Path) and is_map_file(source) else None
        return next((table for table in ("sites", "map") if table in self.tables), None)

    def read_map(self) -> gpd.GeoDataFrame | None:
        """Shapes and their attributes, indexed by ``region``."""
        if self.map_table is None:
            return None
        if self.map_table == "sites":
            return self._call("sites", read_sites)
        given = self.tables[self.map_table]
        with located(self.path, self.map_table):
            return _map_with_columns(**{k: given[k] for k in keys_of(read_map) if k in given})

    def read_background(self, sites: gpd.GeoDataFrame | None) -> gpd.GeoDataFrame | None:
        """Beside [sites], [map] gives outlines, which need no ids."""
        if sites is None or not {"sites", "map"} <= set(self.tables):
            return None
        options = {k: v for k, v in self.tables["map"].items() if k != "region"}
        with located(self.path, "map"):
            outlines = read_map_file(options.pop("source"), **options)
            if outlines.crs is not None and not sites.crs.is_engineering:
                outlines = outlines.to_crs(sites.crs)
            extents = outlines.envelope[outlines.geom_type.str.contains("Polygon|Line", na=False)]
            if not extents.intersects(shapely.box(*sites.total_bounds)).any():
                raise ValueError(
                    "It has no polygon or line where the sites are. Check the coordinate systems "
                    "of both, or remove this table."
                )
        return outlines.set_crs(sites.crs, allow_override=True)

    def _call(self, table: str, function: Callable, **inputs: Any) -> Any:
        with located(self.path, table):
            return function(**inputs, **self.tables[table])


def _map_with_columns(source: Path, region: str = "region", **options: Any) -> gpd.GeoDataFrame:
    rows = read_map_file(source, **options)
    ids, others = split_ids(Rows(rows), region, "The map")
    others = others.drop(columns="region", errors="ignore").set_axis(pd.Index(ids, name="region"))
    if (rows.geom_type == "Point").all():  # the centres of a grid's cells
        return others
    columns = others.drop(columns=rows.geometry.name).groupby("region").first()
    return read_map(rows, region).join(columns)


@contextmanager
def located(path: Path, table: str | None = None) -> Iterator[None]:
    """Say which table an error comes from."""
    try:
        yield
    except RunFileError:
        raise
    except USER_ERRORS as error:
        place = f"{path}, [{table}]" if table else path
        raise RunFileError(f"{place}: {str(error) or type(error).__name__}") from error


def read_run(path: Path) -> Run:
    """Check the file's tables, keys and types. No data are read."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Give the path of a run's TOML file.")
    with located(path):
        document = _parse(path)
        _check_tables(document)
    with located(path, "model"):
        name = _model_name(document["model"])
    function = catalogue.builder(name)
    with located(path):
        _check_inputs(document, name, keys_of(function))

    keys = _keys(function)
    tables = {}

    def checked(table: str, given: dict[str, Any], place: str) -> dict[str, Any]:
        with located(path, place):
            for key in given:
                require_known(key, keys[table], [t for t in keys if key in keys[t]])
            return arguments(given, keys[table], path.parent)

    for table, given in document.items():
        if table == "crossbasis" and _has_named_bases(given):
            tables[table] = {
                name: checked(table, {"exposure": name} | own, f"{table}.{name}")
                for name, own in given.items()
            }
        else:
            tables[table] = checked(table, given, table)
    del tables["model"]["name"]
    return Run(path, name, tables, json.dumps(document["model"], sort_keys=True, default=str))


def _has_named_bases(table: dict[str, Any]) -> bool:
    """As in [crossbasis.ozone] and [crossbasis.heat]."""
    is_all_tables = bool(table) and all(isinstance(value, dict) for value in table.values())
    return is_all_tables and not {"argvar", "arglag"} & set(table)


def _parse(path: Path) -> dict[str, Any]:
    try:
        # Notepad starts a UTF-8 file with a byte-order mark, which tomllib refuses.
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except UnicodeDecodeError:
        raise ValueError("This is not UTF-8 text. Save the run's TOML file as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"This is not valid TOML: {error}. Put text in quotes, a Windows path in single "
            "quotes, and true or false in lower case."
        ) from None


def _keys(model: Callable) -> dict[str, dict[str, inspect.Parameter]]:
    def key(name: str, kind: Any, **default: Any) -> dict[str, inspect.Parameter]:
        by_name = inspect.Parameter.KEYWORD_ONLY
        return {name: inspect.Parameter(name, by_name, annotation=kind, **default)}

    return {
        "panel": keys_of(read_panel),
        "expected_counts": keys_of(expected_counts, without=_OF_THE_PANEL),
        "graph": keys_of(read_graph) | key("source", Path | tuple),
        "sites": keys_of(read_sites),
        "map": keys_of(read_map),
        "crossbasis": keys_of(crossbasis) | key("exposure", str),
        "model": key("name", str) | keys_of(model, without=[*_INPUT_TABLES, "region_data"]),
        "sample": keys_of(sample, without=_PYTHON_ONLY),
        "predict": keys_of(PredictOptions),
        "validate": keys_of(cross_validate, without=("model", "prepare", "sampling")),
        "report": keys_of(ReportOptions),
        "output": key("folder", Path, default=None),
    }


def _check_tables(document: dict[str, Any]) -> None:
    tables = list(_keys(catalogue.builder(catalogue.NAMES[0])))
    for name, value in document.items():
        if not isinstance(value, dict):
            raise ValueError(
                f"{name!r} is not under a table. Each key goes under one of these lines, in "
                f"single brackets: {', '.join(f'[{table}]' for table in tables)}."
            )
        if name not in tables:
            raise ValueError(unknown_name(f"There is no table [{name}]", name, tables))
    if "model" not in document:
        raise ValueError("The table [model] is missing. Add it, with a name and a formula.")


def _model_name(table: dict[str, Any]) -> str:
    name = table.get("name")
    if name not in catalogue.NAMES:
        problem = "The key 'name' is missing" if name is None else f"There is no model {name!r}"
        raise ValueError(unknown_name(problem, name, catalogue.NAMES))
    return name


def _check_inputs(
    document: dict[str, Any], name: str, parameters: dict[str, inspect.Parameter]
) -> None:
    for argument, table in _INPUT_TABLES.items():
        if argument not in parameters:
            if table in document:
                raise ValueError(f"The model {name} has no use for [{table}]. Remove that table.")
        elif table not in document and not may_be_none(parameters[argument]):
            raise ValueError(f"The model {name} needs the table [{table}]. Add it.")
