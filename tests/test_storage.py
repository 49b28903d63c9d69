from pathlib import Path

import arviz as az
import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from tiny_models import files_limited_to

from stcluster.fits import group, group_names, make_fit
from stcluster.storage import load, save


@pytest.fixture
def fit():
    rng = np.random.default_rng(0)
    dims = ("chain", "draw")
    coords = {"chain": [0, 1], "draw": np.arange(5)}
    regions = np.array(["01001", "São Paulo", ""], dtype=object)
    time = pd.date_range("2020-01-06", periods=2, freq="7D").to_numpy()
    attrs = {"family": "poisson", "seed": 3, "exact": True, "latent": ["ar1"], "trials": None}
    groups = {
        "posterior": xr.Dataset(
            {
                "label": ((*dims, "region"), rng.integers(3, size=(2, 5, 3), dtype=np.int16)),
                "curve": ((*dims, "region", "time"), rng.random((2, 5, 3, 2), dtype=np.float32)),
                "scope/mu": ((*dims, "scope/k"), rng.random((2, 5, 1)), {"centred": False}),
            },
            coords={**coords, "region": regions, "time": time},
            attrs=attrs,
        ),
        "sample_stats": xr.Dataset({"diverging": (dims, rng.random((2, 5)) < 0.5)}, coords),
        "observed_data": xr.Dataset(
            {"cases": ("cell", [4, 0])},
            coords={"cell_region": ("cell", ["01001", "São Paulo"]), "cell_time": ("cell", time)},
        ),
        "constant_data": xr.Dataset(
            {
                "response": (("region", "time"), [[4, np.nan], [np.nan, 0], [np.nan, np.nan]]),
                "edges": (("edge", "end"), np.zeros((0, 2), dtype=int)),
                "min_clusters": 3,
            },
            coords={"region": regions, "time": time},
        ),
    }
    return make_fit(groups, {"note": "a fit"})


def test_the_round_trip_is_whole_and_can_overwrite_its_own_file(fit, tmp_path):
    path = tmp_path / "fit.nc"
    save(fit, path)
    save(load(path), str(path))
    loaded = load(path)

    assert type(loaded) is type(fit)
    assert loaded.attrs == {"note": "a fit"}
    assert group_names(loaded) == group_names(fit)
    for name in group_names(fit):
        xr.testing.assert_identical(group(loaded, name), group(fit, name))
        for key, variable in group(fit, name).data_vars.items():
            assert group(loaded, name)[key].dtype == variable.dtype
    assert group(loaded, "posterior").attrs["exact"] is True
    assert list(tmp_path.iterdir()) == [path]


def test_arviz_and_xarray_open_the_file_by_themselves(fit, tmp_path):
    path = tmp_path / "fit.nc"
    save(fit, path)
    xr.testing.assert_equal(az.from_netcdf(path).posterior["curve"], fit.posterior["curve"])
    with xr.open_datatree(path) as tree:
        assert tree.attrs["stcluster_format_version"] == 1
        assert tree["posterior/curve"].encoding["zlib"]
        save(tree, tmp_path / "from_tree.nc")
    xr.testing.assert_identical(
        group(load(tmp_path / "from_tree.nc"), "posterior"), group(fit, "posterior")
    )


def test_a_failed_save_leaves_the_old_file(fit, tmp_path):
    path = tmp_path / "fit.nc"
    save(fit, path)
    before = path.read_bytes()
    unwritable = xr.Dataset({"x": (("chain", "draw"), np.array([[{}, 1]], dtype=object))})
    with pytest.raises(ValueError, match="'x'"):
        save(make_fit({"posterior": unwritable}), path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("room", [100, 3000, 20_000])
def test_a_full_disk_is_explained_and_leaves_the_old_file(fit, tmp_path, room):
    path = tmp_path / "fit.nc"
    save(fit, path)
    before = path.read_bytes()
    with pytest.raises(OSError, match=r"could not be saved.*earlier file"), files_limited_to(room):
        save(fit, path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_newer_format_is_refused(fit, tmp_path):
    save(fit, tmp_path / "fit.nc")
    with h5netcdf.File(tmp_path / "fit.nc", "a") as file:
        file.attrs["stcluster_format_version"] = 2
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        load(tmp_path / "fit.nc")


def test_files_that_are_not_fits_are_refused(fit, tmp_path):
    (tmp_path / "text.nc").write_text("region,time\n")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    save(fit, tmp_path / "cut.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "cut.nc").read_bytes()[:2000])
    for name in ("text.nc", "other.nc", "cut.nc"):
        with pytest.raises(ValueError, match="not a saved fit"):
            load(tmp_path / name)
    with pytest.raises(FileNotFoundError, match="no file"):
        load(tmp_path / "absent.nc")


def test_bad_arguments_to_save_are_explained(fit, tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        save(fit, tmp_path / "absent" / "fit.nc")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        save(fit, tmp_path)
    with pytest.raises(TypeError, match="Expected a fit"):
        save("fit.nc", "other.nc")
    fit.attrs["callback"] = print
    with pytest.raises(TypeError, match="callback"):
        save(fit, tmp_path / "fit.nc")


def test_a_file_of_format_1_opens_whole():
    fit = load(Path(__file__).parent / "saved" / "format_1.nc")
    posterior = group(fit, "posterior")
    assert posterior.attrs["model"] == "spanning_tree"
    assert posterior.region.values.tolist() == ["01", "NA", "Liège"]
    assert posterior.time.values[1] == np.datetime64("2024-01-08")
    assert posterior.label.values.tolist() == [[[0, 0, 2], [0, 1, 2]]]
    assert posterior.curve.values.sum() == 33.0
    assert group(fit, "sample_stats").diverging.values.tolist() == [[False, True]]
