import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import geoassim as ga
from geoassim.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.fixture
def users_files(tmp_path, monkeypatch):
    """A folder with the files that the pages take for the reader's own."""
    monkeypatch.chdir(tmp_path)
    table = pd.read_csv(ga.datasets.path("ozone"))
    days = table.filter(regex="date|time").iloc[:, 0]
    table[days.between("1987-06-18", "1987-06-20")].to_csv("stations.csv", index=False)
    table[days == "1987-06-19"].to_csv("swath.csv", index=False)
    grid = ga.make_grid(lat=(36, 45), lon=(-94, -82), step=0.5)
    for member in 60 + ga.Exponential(20, 500).sample(grid, members=12, seed=0):
        member.rename("ozone").assign_attrs(units="ppb").to_netcdf(
            f"member_{int(member.member)}.nc"
        )


def run_command(line):
    program, *words = shlex.split(line, comments=True)
    with pytest.raises(SystemExit) as ended:
        main([str(one) for word in words for one in sorted(Path().glob(word)) or [word]])
    assert (program, ended.value.code) == ("geoassim", 0)


@each_page
def test_the_code_runs(page, users_files):
    names = {"__name__": "__main__"}
    for language, code in re.findall(r"```(\w*)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        assert language in ("python", "sh", "text")
        if language == "python":
            exec(code, names)
        for line in code.splitlines() * (language == "sh"):
            run_command(line)


@each_page
def test_the_links_hold(page):
    for link, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / link if link else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub("[,`']", "", heading.lower()).replace(" ", "-") for heading in headings
            ]
