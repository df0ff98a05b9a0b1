import dask
import numpy as np
import pytest

import geoassim as ga
from tests import cases


def drift(state, start, end):
    return state


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        (ga.LETKF(ga.GaspariCohn("9 km")), "LETKF(taper=GaspariCohn('9 km'))"),
        (ga.KF(np.eye(40), 1.1), "KF(covariance=<40 × 40 array>, inflation=1.1)"),
        (
            ga.OI({"t": ga.Matern(cases.region() + 1, 300.0)}),
            "OI(covariance={'t': Matern(std=<lat: 11, lon: 13>, length=300, smoothness=1.5)})",
        ),
        (ga.models.Model(drift, noise=0.1), "Model(forecast=drift, noise=0.1)"),
    ],
)
def test_settings_print_on_one_line(settings, text):
    assert repr(settings) == text


def test_a_result_prints_without_computing_and_keeps_text_as_text():
    prior = cases.noise(cases.region(), 4).rename("<b>x</b>").chunk(lat=4)
    with dask.config.set(scheduler=cases.forbid_compute):
        result = ga.analyze(prior, cases.scattered(), cases.LETKF)
        text, page = repr(result), result._repr_html_()
    assert "fields: <b>x</b>" in text
    assert ("<b>x" in page, "&lt;b&gt;x" in page, page.count("<summary><code>")) == (False, True, 5)
