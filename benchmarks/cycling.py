"""A Lorenz-96 LETKF cycle beside DAPPER's: python -m benchmarks.cycling"""

import dapper
import numpy as np
from dapper.da_methods import LETKF
from dapper.mods.Lorenz96.sakov2008 import HMM

import geoassim as ga
from benchmarks.cases import timed
from tests import twins

CYCLES = 1000

model, truth, obs, first = twins.lorenz(CYCLES, members=7)
ours, result = timed(lambda: ga.cycle(first, obs, ga.LETKF(twins.TAPER, 1.082), model))

dapper.set_seed(3000)
dapper.tools.progressbar.disable_progbar = True
HMM.tseq.Ko = CYCLES - 1
states, values = HMM.simulate()
peer = LETKF(N=7, infl=1.04, loc_rad=4)
theirs, _ = timed(lambda: peer.assimilate(HMM, states, values))
# DAPPER also gathers statistics in each cycle, which is left out of the fairer figure.
score = np.nanmean(peer.stats.err.rms.a[400:])
dapper.stats.Stats.assess = lambda *args, **kwargs: None
bare, _ = timed(lambda: peer.assimilate(HMM, states, values))

print(
    f"geoassim                    {1e3 * ours / CYCLES:.2f} ms a cycle, score "
    f"{twins.score(result, truth, 400):.2f}"
)
print(
    f"DAPPER                      {1e3 * theirs / CYCLES:.2f} ms, {theirs / ours:.1f} ×, score "
    f"{score:.2f}"
)
print(f"DAPPER, with no statistics  {1e3 * bare / CYCLES:.2f} ms, {bare / ours:.1f} ×")
