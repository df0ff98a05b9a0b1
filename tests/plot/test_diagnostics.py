import numpy as np
import pytest

import geoassim as ga
from geoassim import diagnostics
from tests import cases

NAME = '<script>"$x^$'
OBS = cases.scattered(40, variable=NAME, station=[f"<b>$^${n}" for n in range(40)])
OBS["value"][0] = 99
PRIOR = cases.noise(cases.region(), 6)


@pytest.fixture(scope="module")
def result():
    return ga.analyze(PRIOR, OBS, cases.LETKF, checks=[ga.BackgroundCheck()])


def test_a_chart_shows_its_numbers(result):
    found = diagnostics.rank_histogram(result)
    assert [bar.get_height() for bar in ga.plot.diagnostic(found).containers[0]] == list(
        found["count"]
    )
    with pytest.raises(ga.InputError, match="rank_histogram"):
        ga.plot.diagnostic(OBS)


def test_the_fit_is_drawn_over_the_pairs():
    fit = ga.fit_covariance(ga.datasets.ozone("1987-06-19"), family="exponential")
    ax = ga.plot.fit(fit)
    x, y = ax.lines[0].get_data()
    assert y == pytest.approx(fit.covariance.std**2 * np.exp(-x / fit.covariance.length_km))
    assert len(ax.collections[0].get_offsets()) > 15
