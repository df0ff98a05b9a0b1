import re
import shlex
from pathlib import Path

import pytest

from docs import pictures
from geoassim.cli import main
from tests.whole import users_files

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
MANUAL = sorted(page for page in DOCS.rglob("*.md") if page.parent.name != "api")
PAGES = [ROOT / "README.md", *MANUAL]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A folder with the files that the pages take for the reader's own."""
    monkeypatch.chdir(tmp_path)
    users_files.write_all()


def run_command(line):
    program, *words = shlex.split(line, comments=True)
    with pytest.raises(SystemExit) as ended:
        main([str(one) for word in words for one in sorted(Path().glob(word)) or [word]])
    assert (program, ended.value.code) == ("geoassim", 0)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.long] * (page in MANUAL), id=name_of(page))
        for page in PAGES
    ],
)
def test_the_code_runs(page, folder):
    names = {"__name__": "__main__"}
    for language, code in re.findall(r"```(\w*)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        assert language in ("python", "sh", "text")
        if language == "python":
            exec(code, names)
        for line in code.splitlines() * (language == "sh"):
            run_command(line)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_hold(page):
    for link, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / link if link else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub("[,`']", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_the_index_has_every_page_and_the_pages_every_picture():
    linked = re.findall(r"\]\((.*?\.md)\)", (DOCS / "index.md").read_text("utf-8"))
    assert {DOCS / name for name in [*linked, "index.md"]} == set(MANUAL)
    shown = {
        DOCS / "images" / script / name
        for script, names in pictures.shown().items()
        for name in names
    }
    assert shown == set(DOCS.glob("images/*/*"))
    assert set(pictures.shown()) == {script.stem for script in ROOT.glob("examples/*.py")}
