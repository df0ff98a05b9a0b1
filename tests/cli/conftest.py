from typing import NamedTuple

import pytest

from geoassim.cli import main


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
