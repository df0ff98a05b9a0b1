"""Textbook formulas that share no code with geoassim."""

import numpy as np
from scipy.spatial import cKDTree

RADIUS = 6371.0


def haversine(lat1, lon1, lat2, lon2):
    """Kilometres (first, second) between all pairs."""
    a, b = np.radians(np.ravel(lat1))[:, None], np.radians(np.ravel(lat2))
    apart = np.radians(np.ravel(lon1))[:, None] - np.radians(np.ravel(lon2))
    h = np.sin((a - b) / 2) ** 2 + np.cos(a) * np.cos(b) * np.sin(apart / 2) ** 2
    return 2 * RADIUS * np.arcsin(np.sqrt(h.clip(0, 1)))


def gaspari_cohn(distance, cutoff):
    r = np.minimum(2 * distance / cutoff, 2.0)
    s = np.maximum(r, 1.0)
    near = 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (0.5 - r / 4)))
    far = 4 - 2 / (3 * s) + s * (-5 + s * (5 / 3 + s * (5 / 8 + s * (-0.5 + s / 12))))
    return np.where(r < 1, near, np.where(r < 2, np.maximum(far, 0), 0))


def kalman(mean, covariance, operator, value, noise):
    """The analysis mean and covariance, for error variances or a matrix of them."""
    noise = np.diag(noise) if np.ndim(noise) == 1 else noise
    gain = np.linalg.solve(operator @ covariance @ operator.T + noise, operator @ covariance).T
    return mean + gain @ (value - operator @ mean), covariance - gain @ operator @ covariance


def _on_sphere(lat, lon):
    lat, lon = np.radians(np.ravel(lat)), np.radians(np.ravel(lon))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def plain_letkf(columns, lat, lon, seen, obs, cutoff, vertical=1.0):
    """One eigendecomposition for each of the columns (column, level, member).

    `seen` is (observation, member), and `vertical` a further weight for each observation.
    """
    members = seen.shape[1]
    scale = 1 / (obs["error"].values * np.sqrt(members - 1))
    anomalies = (seen - seen.mean(1, keepdims=True)) * (scale * np.sqrt(vertical))[:, None]
    departure = (obs["value"].values - seen.mean(1)) * scale * np.sqrt(vertical)
    points = _on_sphere(lat, lon)
    sites = _on_sphere(obs["lat"].values, obs["lon"].values)
    reach = 2 * np.sin(min(cutoff / RADIUS, np.pi) / 2) + 1e-12
    analysed = np.empty(columns.shape)
    for i, near in enumerate(cKDTree(sites).query_ball_point(points, reach)):
        half_chord = np.linalg.norm(sites[near] - points[i], axis=1) / 2
        local = anomalies[near]
        weighted = local.T * gaspari_cohn(2 * RADIUS * np.arcsin(np.minimum(half_chord, 1)), cutoff)
        values, vectors = np.linalg.eigh(weighted @ local + np.eye(members))
        shift = vectors @ (vectors.T @ (weighted @ departure[near]) / values)
        transform = (vectors / np.sqrt(values)) @ vectors.T + shift[:, None]
        mean = columns[i].mean(1, keepdims=True)
        analysed[i] = mean + (columns[i] - mean) @ transform
    return analysed
