import numpy as np
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose

import geoassim as ga

MATRIX = np.array([[0.9, 0.5, 0.3], [0, 0.5, 2], [0, 0, 0.4]])


def test_the_array_functions_equal_filterpy():
    peer, values = KalmanFilter(3, 1), np.random.default_rng(0).normal(0, 9, 15)
    peer.x = np.zeros(3)
    peer.P = 400 * np.eye(3)
    peer.F = MATRIX
    peer.Q = np.diag([0.1, 0, 1])
    peer.H = np.array([[1.0, 1, 0]])
    means, covariances, *_ = peer.batch_filter(values, Rs=[25] * 15, update_first=True)
    estimate, analyses = ga.kalman.Estimate.of(np.zeros(3), 400), []
    for value in values:
        gain = ga.kalman.gain(estimate, peer.H, 25)
        analyses.append(ga.kalman.update(estimate, value, peer.H, 25))
        estimate = ga.kalman.predict(analyses[-1], MATRIX, peer.Q)
    assert_allclose(gain, peer.K)
    means, covariances, *_ = peer.rts_smoother(means, covariances)
    smoothed = ga.kalman.smooth(analyses, MATRIX, peer.Q)
    assert_allclose([one.mean for one in smoothed], means, atol=1e-8)
    assert_allclose([one.covariance for one in smoothed], covariances, atol=1e-8)
