import numpy as np
import pytest

import geoassim as ga


def test_area_mean():
    grid = ga.make_grid(step=2)
    field = grid + np.sin(np.radians(grid["lat"].values[:, None])) ** 2
    assert ga.area_mean(field) == pytest.approx(1 / 3, abs=1e-4)
    assert ga.area_mean(field, (30, 90)) == pytest.approx(7 / 12, abs=1e-3)
