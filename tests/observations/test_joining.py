from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases


def test_joined_tables_keep_their_units():
    obs = ga.join_observations(
        [ga.make_observations(1, 40, -90, 1, units=u, variable="x") for u in ("ppm", "ppb")]
    )
    rows = ga.analyze(cases.region().assign_attrs(units="ppb"), obs, cases.OI).observations
    assert_allclose([rows["value"], rows["error"]], [[1000, 1]] * 2)
