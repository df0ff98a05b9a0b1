"""Estimates and the observation operator never change."""

import dataclasses
import gc
import weakref

import numpy as np
import pytest

import geoassim as ga
from geoassim.estimates.forecast import Forecast
from geoassim.estimates.screening import Screening
from geoassim.methods.base import start
from geoassim.operators.observation_operator import ObservationOperator
from tests import cases

TAPER = ga.GaspariCohn("900 km")
METHODS = [
    cases.OI,
    ga.Var3D(cases.COVARIANCE),
    ga.EKF(cases.COVARIANCE, 1.1),
    ga.LETKF("auto", ga.AdaptiveInflation()),
    ga.EnKF(TAPER, 1.1, bounds=(9, None)),
    ga.Hybrid(TAPER, covariance=cases.COVARIANCE, draws=5),
]


def in_ppm(state, obs):
    return (cases.interpolated(state, obs) / 1000).assign_attrs(units="ppm")


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_steps_leave_the_estimate_and_the_operator_as_they_were(method):
    prior = cases.noise(cases.region(4), 8 if hasattr(method, "taper") else None)
    estimate, obs = start(method, prior), cases.scattered(variable="x", units="ppb")
    obs = obs.isel(obs=obs.lat < 46)
    H = ObservationOperator(estimate.layout, obs, {"x": in_ppm})
    before = {name: array.copy() for name, array in estimate.saved().items()}

    first = estimate.analyse(H, Screening(), (0, 0, 1))
    model = ga.models.Model(lambda state, start, end: 2 * state, noise=1.0)
    for one in (estimate, first.estimate):
        one.forecast(Forecast(model, 0, 1), (0, 1, 0))
    again = estimate.analyse(H, Screening(), (0, 0, 1))

    np.testing.assert_equal(estimate.saved(), before)
    np.testing.assert_equal(again.estimate.saved(), first.estimate.saved())
    np.testing.assert_equal(again.feedback, first.feedback)
    np.testing.assert_array_equal(H.network.value, obs["value"])
    np.testing.assert_allclose(first.network.value, obs["value"] / 1000)
    with pytest.raises(dataclasses.FrozenInstanceError):
        estimate.time = 1


def test_a_cycle_lets_go_of_earlier_ensembles(monkeypatch):
    kind, analyses, alive = (
        type(start(cases.LETKF, prior := cases.noise(cases.region(), 8))),
        [],
        [],
    )
    analyse = kind.analyse

    def watched(self, *arguments):
        alive.append(sum(members() is not None for members in analyses))
        posterior = analyse(self, *arguments)
        analyses.append(weakref.ref(posterior.estimate.members[0]))
        return posterior

    monkeypatch.setattr(kind, "analyse", watched)
    gc.disable()
    try:
        ga.cycle(prior, cases.scattered(time=np.arange(25) % 5), cases.LETKF, lambda x, *_: x + 0)
    finally:
        gc.enable()
    assert alive == [0] * 5
