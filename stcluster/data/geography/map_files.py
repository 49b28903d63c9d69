"""One layer of a GeoJSON, GeoPackage or shapefile, zipped or not."""

import json
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

import geopandas as gpd
import pyogrio
from shapely.errors import ShapelyError

from stcluster.util.messages import show_values, unknown_name

_ZIPPED_SUFFIXES = (".shp", ".gpkg", ".geojson")
_SUFFIXES = (*_ZIPPED_SUFFIXES, ".zip", ".json", ".topojson", ".fgb", ".gml", ".kml", ".kmz")

# As GDAL takes it: a name, or the content of a file.
Dataset = str | bytes
Layer = tuple[Dataset, str]
_ADDRESS_MARKS = re.compile("[!;?#]")


def is_map_file(path: Path) -> bool:
    """Whether a path is named as a map, is a folder, or starts as GeoJSON or a GeoPackage does."""
    if path.suffix.lower() in _SUFFIXES or path.is_dir():
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(100).lstrip().startswith((b"{", b"SQLite format"))


def read_map_file(
    path: Path, layer: str | None = None, encoding: str | None = None
) -> gpd.GeoDataFrame:
    """Read the rows of a map as they are stored. `layer` is needed if the file has several."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}. Check its name and folder.")
    if path.suffix.lower() == ".shp":
        _require_companions(path.name, [other.name for other in path.parent.iterdir()], path.parent)
    content, features = _json_map(path, encoding) if _is_json(path) else (None, None)
    try:
        with _under_plain_name(path) as plain:
            shapes, key = _read_layer(_layers(plain, content, path), layer, encoding, path)
    except (UnicodeDecodeError, LookupError):
        raise _wrong_encoding(path, encoding) from None
    except (RuntimeError, ShapelyError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{path} cannot be read as a map ({error}). Use GeoJSON, GeoPackage or a shapefile."
        ) from error
    if features is not None:
        _require_all_features(features, len(shapes), path)
        key = "id" if all("id" in feature for feature in features) else None
    # GDAL keeps a GeoPackage's primary key and GeoJSON's numeric ids apart from the columns.
    if key and key not in shapes.columns:
        return shapes.rename_axis(key)
    return shapes.reset_index(drop=True)


def _read_layer(
    layers: list[Layer], layer: str | None, encoding: str | None, path: Path
) -> tuple[gpd.GeoDataFrame, str | None]:
    """The rows, and the name of their primary key."""
    dataset, name = _choose_layer(layers, layer, path)
    in_memory = isinstance(dataset, bytes)
    # A file in memory has a new name at each reading, and so may its only layer.
    options = {
        "layer": None if in_memory and layer is None else name,
        "encoding": None if in_memory else encoding,
    }
    shapes = pyogrio.read_dataframe(dataset, on_invalid="fix", fid_as_index=True, **options)
    return shapes, pyogrio.read_info(dataset, **options)["fid_column"]


@contextmanager
def _under_plain_name(path: Path) -> Iterator[Path]:
    """pyogrio reads a path as an address, so one with an address's marks is read from a copy."""
    if _is_json(path) or not _ADDRESS_MARKS.search(str(path.resolve())):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, _ADDRESS_MARKS.sub("_", path.name))
        if path.is_dir():
            shutil.copytree(path, plain)
        for twin in path.parent.iterdir():
            if twin.is_file() and twin.stem == path.stem:
                shutil.copyfile(twin, plain.with_suffix(twin.suffix))
        yield plain


def _is_json(path: Path) -> bool:
    return path.suffix.lower() in (".geojson", ".json", ".topojson") and path.is_file()


def _json_map(path: Path, encoding: str | None) -> tuple[bytes, list | None]:
    """The file in UTF-8, which is all that GDAL reads, and its list of features if it has one."""
    content = path.read_bytes()
    detected = json.detect_encoding(content)
    try:
        text = content.decode((encoding or detected) if detected == "utf-8" else detected)
        document = json.loads(text, strict=False)
    except (UnicodeDecodeError, LookupError):
        raise _wrong_encoding(path, encoding) from None
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{path} cannot be read as a map, as it is not valid JSON ({error}). It may be cut "
            "short; export it again."
        ) from None
    is_geojson = isinstance(document, dict) and document.get("type") == "FeatureCollection"
    features = document.get("features") if is_geojson else None
    return text.encode(), features if isinstance(features, list) else None


def _require_all_features(features: list, n_read: int, path: Path) -> None:
    """GDAL passes over a malformed feature without a word."""
    if n_read < len(features):
        raise ValueError(
            f"Only {n_read} of the {len(features)} features in {path} can be read. Check that "
            'each has "type": "Feature", or export the map again.'
        )


def _wrong_encoding(path: Path, encoding: str | None) -> ValueError:
    return ValueError(
        f"The text in {path} is not {encoding or 'UTF-8'}. Save the map as UTF-8, or name its "
        "encoding with encoding=, such as 'cp1252'."
    )


def _layers(path: Path, content: bytes | None, given: Path) -> list[Layer]:
    """The dataset and the name of each layer that has geometry."""
    datasets: list[Dataset] = [content or str(path)]
    if path.suffix.lower() == ".zip":
        datasets = list(_zipped_datasets(path, given))
    return [
        (dataset, name)
        for dataset in datasets
        for name, geometry_type in pyogrio.list_layers(dataset)
        if geometry_type is not None
    ]


def _zipped_datasets(path: Path, given: Path) -> list[str]:
    """GDAL looks only at the top of an archive, but people zip the folder."""
    with zipfile.ZipFile(path) as archive:
        # macOS adds a hidden twin of each file.
        members = [name for name in archive.namelist() if PurePosixPath(name).name[:1] != "."]
    maps = sorted(name for name in members if name.lower().endswith(_ZIPPED_SUFFIXES))
    for name in maps:
        if name.lower().endswith(".shp"):
            _require_companions(name, members, given)
    return [f"/vsizip/{path.resolve().as_posix()}/{name}" for name in maps]


def _require_companions(shapefile: str, present: list[str], place: Path) -> None:
    found = {name.lower() for name in present}
    companions = [shapefile[:-4] + suffix for suffix in (".shx", ".dbf")]
    if missing := [name for name in companions if name.lower() not in found]:
        raise ValueError(
            f"A shapefile is several files, and {place} lacks {show_values(missing)}. "
            "Keep the .shp, .shx, .dbf and .prj files together."
        )


def _choose_layer(layers: list[Layer], layer: str | None, path: Path) -> Layer:
    if not layers:
        raise ValueError(f"{path} has no geometry. Use GeoJSON, GeoPackage or a shapefile.")
    plain = [name for _, name in layers]
    # Layers of one name are told apart by their files within the archive.
    files = [re.split(r"(?i)\.zip/", str(dataset), maxsplit=1)[-1] for dataset, _ in layers]
    names = [
        name if plain.count(name) == 1 else file if files.count(file) == 1 else f"{file}/{name}"
        for file, name in zip(files, plain, strict=True)
    ]
    if layer is None and len(layers) > 1:
        raise ValueError(
            f"{path} has {len(layers)} layers: {show_values(names, limit=20)}. "
            "Name one with layer=."
        )
    if layer is not None and layer not in names:
        raise ValueError(unknown_name(f"{path} has no layer {layer!r}", layer, names))
    return layers[0 if layer is None else names.index(layer)]
