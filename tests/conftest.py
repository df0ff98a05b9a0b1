from pathlib import Path
from typing import NamedTuple

import matplotlib
import pytest
from hypothesis import settings

from geoassim.cli import main

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def shared_folder(name):
    folder = Path(__file__).parents[2] / "shared" / name
    if not folder.is_dir():
        pytest.skip(f"the folder of {name} files is absent")
    return folder


@pytest.fixture
def outside():
    """Real files that are not ours to ship."""
    return shared_folder("outside")


@pytest.fixture
def real():
    """More of those, in the folders stations, models, instruments and skill."""
    return shared_folder("real")


@pytest.fixture
def tables():
    """Tables in the layouts of real ones, which release 1.0.0 got wrong."""
    return shared_folder("cases") / "tables"


class Finished(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def geoassim(capsys, tmp_path, monkeypatch):
    """Run the command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(command, *more):
        with pytest.raises(SystemExit) as ended:
            main([*command.split(), *map(str, more)])
        return Finished(ended.value.code, *capsys.readouterr())

    return run


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
