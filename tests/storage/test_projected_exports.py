import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geoassim as ga
from geoassim.storage import csv_file, geotiff
from tests import cases
from tests.meshes import LAMBERT, projected


@pytest.mark.parametrize("dims", [("y", "x"), ("x", "y")])
def test_a_projected_grid_is_exported_in_its_projection(tmp_path, dims):
    rasterio = pytest.importorskip("rasterio")
    field = projected(LAMBERT, 1e6 + 36e3 * np.arange(7), 12e3 * np.arange(5)).transpose(*dims)
    obs = ga.make_observations(
        field[2, 2].item(), field.lat[2, 2].item(), field.lon[2, 2].item(), 1
    )
    ga.analyze(field, obs, cases.OI).to_netcdf(source := tmp_path / "out.nc")
    geotiff.write(source, tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.crs.to_dict()["proj"] == "lcc"
        assert_allclose(file.bounds, [1e6 - 18e3, -6e3, 1e6 + 234e3, 54e3], atol=0.01)
        assert_allclose(next(file.sample([(1.036e6, 48e3)]))[0], 1.036e6 + 48, atol=0.01)
    csv_file.write(source, tmp_path / "out.csv")
    assert list(pd.read_csv(tmp_path / "out.csv"))[:3] == ["lat", "lon", "t"]


def test_mercators_uneven_latitudes_are_even_in_its_projection():
    mapping = LAMBERT | {"grid_mapping_name": "mercator", "standard_parallel": 0.0}
    field = projected(mapping, 1e5 * np.arange(4), 3e6 + 2e5 * np.arange(20))
    raster = geotiff.raster_of([field])
    assert_allclose([raster.north, raster.height, raster.width], [6.8e6, 2e5, 1e5])
