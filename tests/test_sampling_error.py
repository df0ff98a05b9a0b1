import numpy as np
import pytest

import geoassim as ga
from geoassim import sampling_error as theory

DISTANCE = abs(np.subtract.outer(*[np.linspace(0, 1, 30)] * 2))
TRUE = np.exp(-DISTANCE / 0.1) * np.outer(*[np.linspace(1, 2, 30)] * 2)


def samples(members, count=2000):
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(30), TRUE, (count, members))
    return np.array([np.cov(one.T) for one in draws])


@pytest.mark.parametrize(
    "taper", [None, ga.GaspariCohn(0.4)(DISTANCE), theory.optimal_taper(TRUE, 8)]
)
def test_the_formula_matches_simulation(taper):
    simulated = (((1 if taper is None else taper) * samples(8) - TRUE) ** 2).sum(axis=(1, 2)).mean()
    assert theory.squared_error(TRUE, 8, taper=taper) == pytest.approx(simulated, rel=0.03)


def test_closed_forms():
    values = np.linalg.eigvalsh(TRUE)
    expected = ((values**2).sum() + values.sum() ** 2) / 20
    assert theory.squared_error(TRUE, 20, known_mean=True) == pytest.approx(expected)
    assert theory.optimal_taper(TRUE, 20, known_mean=True).diagonal() == pytest.approx(20 / 22)
    needed = np.ceil(20 * expected / (0.1**2 * (TRUE**2).sum())) + 1
    assert (
        theory.members_needed(TRUE, 0.1)
        == needed
        > theory.members_needed(TRUE, 0.1, taper="optimal")
    )


def test_no_other_cutoff_is_better():
    cutoffs = theory.optimal_cutoff(TRUE, 10, distance=DISTANCE) * np.array([1, 0.97, 1.03])
    tapers = [theory.optimal_taper(TRUE, 10), *(ga.GaspariCohn(c)(DISTANCE) for c in cutoffs)]
    errors = [theory.squared_error(TRUE, 10, taper=taper) for taper in tapers]
    assert errors[0] < errors[1] < min(errors[2:])
    with pytest.raises(ga.InputError, match="bias"):
        theory.members_needed(TRUE, 0.01, taper=tapers[1])


def test_the_best_inflation_restores_the_analysis_variance():
    operator = np.eye(30)[::3]

    def total(covariance):
        seen = operator @ covariance
        return np.trace(
            covariance - seen.T @ np.linalg.solve(seen @ operator.T + 0.5 * np.eye(10), seen)
        )

    factor = theory.optimal_inflation(
        TRUE, 20, operator=operator, error_covariance=0.5, repeats=500, seed=1
    )
    plain, inflated = (
        np.mean([total(f * one) for one in samples(20, 500)]) / total(TRUE) for f in (1, factor)
    )
    assert (plain < 0.8, inflated) == (True, pytest.approx(1, abs=0.02))
