import subprocess
import sys

import pytest

import geoassim as ga
from tests import cases


def run(code):
    return subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True
    ).stdout


def test_import_is_light():
    loaded = run("import sys, geoassim; print(*sys.modules)").split()
    assert not {"numpy", "xarray", "matplotlib", "numba"} & set(loaded)


def loaded_by(*arguments):
    code = "import sys, atexit; from geoassim.cli import main; "
    return set(
        run(f"{code}atexit.register(lambda: print(*sys.modules)); main({arguments})").split()
    )


@pytest.mark.long
def test_a_command_loads_only_what_it_uses(tmp_path):
    assert not {"numpy", "geoassim.cli.analyze"} & loaded_by("--help")
    path, output = str(ga.datasets.path("ozone")), str(tmp_path / "a.nc")
    loaded = loaded_by("analyze", path, "--time", "1987-06-19", "--step", "1", "-o", output)
    assert not {"matplotlib", "cartopy", "numba", "distributed", "geoassim.cycling.loop"} & loaded


def test_every_public_name_loads_and_no_other():
    assert all(getattr(ga, name) is not None for name in ga.__all__)
    assert set(ga._HOMES) < set(ga.__all__) and not hasattr(ga, "analyse")


@pytest.mark.long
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


def test_a_program_may_have_set_its_locale():
    code = (
        "import locale, contextlib\n"
        "with contextlib.suppress(locale.Error): locale.setlocale(locale.LC_ALL, 'C.UTF-8')\n"
        "before = locale.setlocale(locale.LC_ALL)\n"
        "import geoassim.units; print(locale.setlocale(locale.LC_ALL) == before)"
    )
    assert run(code) == "True\n"
