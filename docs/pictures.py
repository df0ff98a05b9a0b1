"""Run the examples, and copy the figures that the manual shows into docs/images."""

import argparse
import re
import subprocess
import sys
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).parent
OPTIONS = {"long_windows": ["--only", "var4d"], "radiosonde_winds": ["--step", "3"]}
WIDEST = 1400


def shown() -> dict[str, set[str]]:
    """A page's images/EXAMPLE/FIGURE.png is the FIGURE.png that examples/EXAMPLE.py writes."""
    figures: dict[str, set[str]] = {}
    for page in DOCS.rglob("*.md"):
        for example, name in re.findall(r"images/(\w+)/(\w+\.png)\)", page.read_text("utf-8")):
            figures.setdefault(example, set()).add(name)
    return figures


def copy(example: str, name: str) -> None:
    image = Image.open(DOCS.parent / "output" / example / name).convert("RGB")
    image.thumbnail((WIDEST, WIDEST), Image.Resampling.LANCZOS)
    (folder := DOCS / "images" / example).mkdir(exist_ok=True)
    image.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1).save(folder / name, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*", help="by default, all that need nothing else")
    parser.add_argument("--ascat", help="the file for ascat_winds")
    options, figures = parser.parse_args(), shown()
    OPTIONS["ascat_winds"] = [options.ascat]
    needy = {"primitive_equations"} | (set() if options.ascat else {"ascat_winds"})
    for example in options.examples or sorted(figures.keys() - needy):
        command = [sys.executable, f"examples/{example}.py", *OPTIONS.get(example, [])]
        subprocess.run(command, cwd=DOCS.parent, check=True)
        for name in figures[example]:
            copy(example, name)
