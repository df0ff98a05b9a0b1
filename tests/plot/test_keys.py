import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import geoassim as ga
from geoassim.plot.scales import round_ticks, scale_for
from tests import cases


@given(st.floats(-1e3, 1e3), st.floats(0.1, 1e3), st.integers(-9, 6))
def test_ticks_are_edges_at_multiples_of_their_spacing(low, width, power):
    edges = scale_for(np.array([low, low + width]) * 10.0**power, "viridis", None).levels
    ticks = round_ticks(edges)
    steps = ticks / np.diff(ticks).mean()
    assert 4 <= len(ticks) <= 11 and set(ticks) <= set(edges)
    assert steps == pytest.approx(steps.round(), abs=1e-2)


@pytest.mark.parametrize(
    ("edges", "ticks"),
    [
        (np.arange(-13, 14, 2), [-10, -5, 0, 5, 10]),
        (np.arange(0, 261, 20), np.arange(0, 241, 40)),
        (np.arange(10, 141, 10), np.arange(20, 141, 20)),
        (np.arange(2.5, 36, 2.5), np.arange(5, 36, 5)),
        ([0, 2, 5, 10, 50], [0, 2, 5, 10, 50]),
    ],
)
def test_ticks(edges, ticks):
    assert round_ticks(edges) == pytest.approx(ticks)


def test_panels_have_letters_and_no_legend_covers_a_map():
    obs = cases.scattered(20)
    obs["value"][0] = 99
    result = ga.analyze(
        cases.noise(cases.region(), 6), obs, cases.LETKF, checks=[ga.BackgroundCheck()]
    )
    figure = ga.plot.summary(result)
    letters = [text.get_text() for ax in figure.axes for text in ax.texts]
    assert [text for text in letters if text.startswith("(")] == ["(a)", "(b)", "(c)"]
    chart = ga.plot.diagnostic(ga.diagnostics.rank_histogram(result))
    for ax in (figure.axes[0], ga.plot.members(result, 0), chart):
        ax.figure.draw_without_rendering()
        legend = ax.get_legend().get_window_extent()
        assert 0 <= legend.y0 < legend.y1 < ax.bbox.y0
    assert legend.y1 <= chart.xaxis.label.get_window_extent().y0
