import subprocess
import sys

import geoassim as ga
from tests import cases


def run(code):
    return subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True
    ).stdout


def test_import_is_light():
    loaded = run("import sys, geoassim; print(*sys.modules)").split()
    assert not {"matplotlib", "cartopy", "numba"} & set(loaded)


def test_the_kernel_is_compiled_once():
    ga.analyze(cases.noise(cases.region(), 4), cases.scattered(), cases.LETKF)
    misses = run(
        "import geoassim as ga\n"
        "prior = ga.Exponential(1, 500).sample(ga.make_grid(step=10), 9, seed=0)\n"
        "ga.analyze(prior.T, ga.make_observations(1, 0, 0, 1), ga.LETKF(ga.GaspariCohn(3000)))\n"
        "from geoassim.methods.kernels.letkf import update_tiles\n"
        "print(len(update_tiles.stats.cache_misses))"
    )
    assert misses == "0\n"
