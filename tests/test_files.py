import subprocess
import sys

import pytest

from geoassim.files import written_whole

KILLED = """
import os, sys
from geoassim.files import written_whole
with written_whole(sys.argv[1], as_folder=True) as scratch:
    scratch.mkdir() if sys.argv[2] == "folder" else scratch.write_text("half")
    os._exit(9)
"""


def write(path, text):
    with written_whole(path) as scratch:
        scratch.write_text(text)


@pytest.mark.parametrize("kind", ["file", "folder"])
def test_a_write_clears_what_killed_writes_of_its_target_left(kind, tmp_path):
    for name in ("a[1]", "a[1]", "b"):
        subprocess.run([sys.executable, "-c", KILLED, tmp_path / name, kind], check=False)
    assert len(list(tmp_path.glob(".*.partial"))) == 2
    write(tmp_path / "a[1]", "whole")
    assert len(list(tmp_path.glob(".*.partial"))) == 1
    write(tmp_path / "b", "whole")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a[1]", "b"]


def test_a_live_writer_is_left_alone(tmp_path):
    with written_whole(target := tmp_path / "a") as scratch:
        scratch.write_text("slow")
        write(target, "quick")
        subprocess.run([sys.executable, "-c", KILLED, target, "file"], check=False)
        assert target.read_text() == "quick"
    assert target.read_text() == "slow"


def test_a_disk_without_locks_is_written_and_nothing_is_cleared(tmp_path, monkeypatch):
    def no_locks(*_, **__):
        raise OSError(37, "No locks available")

    subprocess.run([sys.executable, "-c", KILLED, tmp_path / "a", "file"], check=False)
    monkeypatch.setattr("filelock.FileLock.acquire", no_locks)
    write(tmp_path / "a", "whole")
    assert (tmp_path / "a").read_text() == "whole" and len(list(tmp_path.glob(".*.partial"))) == 1
