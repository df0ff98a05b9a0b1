"""The whole `analyze` call beside the plain loop and the peers: python -m benchmarks.speed"""

from functools import partial

import numpy as np
from pykrige import OrdinaryKriging

import geoassim as ga
from benchmarks import peers
from benchmarks.cases import CUTOFF, model_equivalents, standard_case, timed
from tests.cases import points_of
from tests.oracles import plain_letkf

# The others run on this many columns, and their time is scaled to the whole grid.
SAMPLE = 2000


def report(name, ours, peer, theirs, apart):
    times = f"{ours:7.2f} s  {peer:<11}{theirs:7.2f} s {theirs / ours:6.1f} ×"
    print(f"{name:<28}{times}  apart {apart:.0e}")
    assert apart < 1e-8, "the answers differ"


def letkf(name, with_peers=False, **sizes):
    prior, obs = standard_case(**sizes)
    ours, result = timed(lambda: ga.analyze(prior, obs, ga.LETKF(ga.GaspariCohn(CUTOFF))))
    lat, lon = points_of(prior)
    chosen = np.random.default_rng(0).choice(len(lat), SAMPLE, replace=False)
    before, after = (s.values.reshape(*s.shape[:2], -1).T[chosen] for s in (prior, result.ensemble))
    Hx = model_equivalents(obs, prior)
    theirs, expected = timed(lambda: plain_letkf(before, lat[chosen], lon[chosen], Hx, obs, CUTOFF))
    report(name, ours, "plain loop", theirs * len(lat) / SAMPLE, np.abs(after - expected).max())
    if with_peers:
        near = peers.neighbours(lat[chosen], lon[chosen], obs)
        for peer, solve in (("NEDAS", peers.nedas), ("DAPPER", peers.dapper)):
            theirs, expected = timed(partial(solve, before, near, Hx, obs), 2)
            report(name, ours, peer, theirs * len(lat) / SAMPLE, np.abs(after - expected).max())


def variants():
    """What float32 and vertical localization cost, beside the same case without."""
    prior, obs = standard_case(levels=4)
    obs["level"] = obs["level"] + np.arange(obs.sizes["obs"]) % 4
    flat, layered = (ga.LETKF(ga.GaspariCohn(CUTOFF, vertical)) for vertical in (None, 2))
    runs = {
        "plain": (prior, flat),
        "float32": (prior.astype("float32"), flat),
        "vertical localization": (prior, layered),
    }
    seconds = {
        name: timed(partial(ga.analyze, state, obs, method), 2)[0]
        for name, (state, method) in runs.items()
    }
    for name in list(runs)[1:]:
        print(f"4 levels with {name}: {seconds[name] / seconds['plain']:.2f} times as long")


def oi():
    random = np.random.default_rng(0)
    grid = ga.make_grid(lat=(30, 49.9), lon=(-100, -75.1), step=0.1)
    lat, lon = random.uniform([30, -100], [49.9, -75.1], (1000, 2)).T
    obs = ga.make_observations(random.normal(60, 20, 1000), lat, lon, 6)
    method = ga.OI(ga.Exponential(20, "4 deg"), trend="constant")
    ours, result = timed(lambda: ga.analyze(grid + 60, obs, method))

    def pykrige():
        parameters = {"psill": 400.0, "range": 12.0, "nugget": 36.0}
        peer = OrdinaryKriging(
            lon, lat, obs["value"], "exponential", parameters, coordinates_type="geographic"
        )
        return peer.execute("grid", grid["lon"].values, grid["lat"].values)

    theirs, (mean, variance) = timed(pykrige)
    apart = max(
        np.abs(mean - result.mean.values).max(),
        np.abs(variance - 36 - result.variance.values).max(),
    )
    report("OI, 1,000 × 50,000", ours, "PyKrige", theirs, apart)


if __name__ == "__main__":
    letkf("LETKF, standard", with_peers=True)
    letkf("LETKF, 10 levels", levels=10)
    letkf("LETKF, 100 members", members=100)
    letkf("LETKF, 2,000 observations", count=2000)
    variants()
    oi()
