import numpy as np
import pytest
from numpy.testing import assert_allclose

import geoassim as ga
from geoassim.grids.sphere import unit_vectors
from tests import oracles


def test_distances():
    for length, km in (("300 mi", 482.8032), ("5 deg", 555.9746), (600, 600), ("2000m", 2)):
        assert ga.Exponential(1, length).length_km == pytest.approx(km)
    for wrong in ("far", "3 kg", -1, 0, np.nan, None):
        with pytest.raises(ga.InputError, match="length"):
            ga.Exponential(1, wrong)


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_the_general_matern_meets_its_closed_forms(smoothness):
    distance = np.linspace(0, 5000, 50)
    closed, general = (ga.Matern(1, 700, smoothness + step) for step in (0, 1e-9))
    assert_allclose(general.correlation(distance), closed.correlation(distance), atol=1e-8)


@pytest.mark.parametrize(
    "model", [ga.Exponential(1, 9000), ga.Gaussian(1, 9000), ga.Matern(1, 9000, 3.3)]
)
def test_positive_definite_on_the_sphere(model):
    lat, lon = np.random.default_rng(0).uniform([-90, 0], [90, 360], (300, 2)).T
    assert (
        np.linalg.eigvalsh(model.correlation(oracles.haversine(lat, lon, lat, lon))).min() > -1e-10
    )


def test_the_taper_reaches_zero_at_its_cutoff():
    distance = np.linspace(0, 1500, 151)
    weight = ga.GaspariCohn("1000 km")(distance)
    assert_allclose(weight, oracles.gaspari_cohn(distance, 1000), atol=1e-14)
    assert (weight[0], weight[50]) == (1, pytest.approx(5 / 24))
    assert ((weight > 0) == (distance < 1000)).all()


@pytest.mark.parametrize("length", [30, 800, 1e5])
def test_the_compiled_exponential(length):
    lat, lon = np.random.default_rng(0).uniform([-90, 0], [90, 360], (300, 2)).T
    position = unit_vectors(lat, lon)
    expected = np.exp(-oracles.haversine(lat, lon, lat, lon) / length)
    assert_allclose(ga.Exponential(1, length)._between(position, position), expected, 0, 1e-12)
