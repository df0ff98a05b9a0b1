"""Two workers beside one, with the ensemble in their memory: python -m benchmarks.workers"""

import dask

import geoassim as ga
from benchmarks.cases import CUTOFF, standard_case, timed
from geoassim.cli.cluster import Cluster, running_on


def seconds(workers, prior, obs):
    with running_on(Cluster(workers, "4GB")):
        held = prior.chunk(lon=30).persist()

        def analyse():
            result = ga.analyze(held, obs, ga.LETKF(ga.GaspariCohn(CUTOFF)))
            return dask.compute(result.mean.data, result.variance.data)

        return timed(analyse, 2)[0]


if __name__ == "__main__":
    case = standard_case(members=100)
    one, two = (seconds(workers, *case) for workers in (1, 2))
    print(f"100 members: one worker {one:.1f} s, two {two:.1f} s, {one / two:.2f} ×")
