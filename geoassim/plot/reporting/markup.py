"""HTML that needs no other file, and in which all text is escaped."""

import base64
import hashlib
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from PIL import Image

from geoassim._version import __version__
from geoassim.grids.times import show_time

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 72em; margin: 2em auto; padding: 0 1em }
h1, li, td { overflow-wrap: anywhere }
#verdict { max-width: 52em }
#verdict h3 { margin-bottom: .2em }
#verdict ul { margin-top: .2em }
.headline { font-size: 120%; padding: .6em .9em; border-left: .4em solid #777; background: #f2f2f2 }
.headline.good { border-color: #1b7837; background: #e9f5ea }
.headline.bad { border-color: #b2182b; background: #fdecea }
table { border-collapse: collapse; margin: 1em 0 }
th, td { text-align: left; vertical-align: top; padding: .1em 1em .1em 0; white-space: pre-wrap }
td:first-child { min-width: 10em }
tr { border-bottom: 1px solid #ddd }
figure { display: inline-block; vertical-align: top; margin: 0 1em 1.5em 0; max-width: 100% }
figure.chart { width: 33em }
img { max-width: 100% }
figcaption, footer { color: #555; font-size: 90% }
.stepper { display: flex; flex-wrap: wrap; gap: .6em; align-items: center; margin-bottom: .5em }
.stepper input { flex: 1; max-width: 30em }
"""
_SCRIPT = """
for (const figure of document.querySelectorAll("figure.times")) {
  const slider = figure.querySelector("input"), frames = figure.querySelectorAll("img");
  const [earlier, later] = figure.querySelectorAll("button");
  const show = () => {
    const now = slider.valueAsNumber;
    frames.forEach((frame, number) => { frame.hidden = number !== now; });
    figure.querySelector("output").textContent = frames[now].dataset.time;
    slider.setAttribute("aria-valuetext", frames[now].dataset.time);
  };
  slider.addEventListener("input", show);
  earlier.addEventListener("click", () => { slider.stepDown(); show(); });
  later.addEventListener("click", () => { slider.stepUp(); show(); });
  show();
}
"""
_TIMES = '<figure class="times">'


def document(title: str, parts: Sequence[str]) -> str:
    """The policy lets the page load nothing, and run no script but its own."""
    digest = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
    policy = (
        "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
        f"script-src 'sha256-{digest}'"
    )
    lines = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        f"{tag('title', title)}<style>{_STYLE}</style></head><body>{tag('h1', title)}",
        *parts,
        tag("footer", f"geoassim {__version__}"),
        *[f"<script>{_SCRIPT}</script>"] * any(part.startswith(_TIMES) for part in parts),
        "</body></html>",
    ]
    return "\n".join(lines)


def tag(name: str, text: str, kind: str = "") -> str:
    return f"""<{name}{f' class="{kind}"' * bool(kind)}>{escape(text)}</{name}>"""


def table(rows: Iterable[Iterable[Any]], header: Iterable[str] = ()) -> str:
    def line(cells: Iterable[Any], name: str) -> str:
        texts = (f"{c:.6g}" if isinstance(c, float) else show_time(c) for c in cells)
        return f"<tr>{''.join(tag(name, text) for text in texts)}</tr>"

    lines = [line(header, "th")] * bool(header) + [line(row, "td") for row in rows]
    return f"<table>{''.join(lines)}</table>"


def picture(figure: Any, **options: Any) -> str:
    """A figure as an address that holds it. A palette makes it a third of the size."""
    figure.savefig(full := io.BytesIO(), format="png", pil_kwargs={"compress_level": 0}, **options)
    image = Image.open(full).convert("RGB").quantize(method=Image.Quantize.FASTOCTREE)
    # Averaging has left the white a little grey.
    image.putpalette([255 if part > 250 else part for part in image.getpalette() or ()])
    image.save(png := io.BytesIO(), "png")
    return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"


def figure(source: str, caption: str, kind: str) -> str:
    image = f'<img alt="{escape(caption)}" src="{source}">'
    return f'<figure class="{kind}">{image}{tag("figcaption", caption)}</figure>'


def stepper(sources: dict[str, str], caption: str) -> str:
    """Pictures by their times, of which a slider and two buttons show one."""
    images = "".join(
        f'<img alt="{escape(f"{caption}, {time}")}" data-time="{escape(time)}" src="{source}"'
        f"{' hidden' * bool(number)}>"
        for number, (time, source) in enumerate(sources.items())
    )
    return (
        f'{_TIMES}<div class="stepper"><button type="button">Earlier</button>'
        f'<input type="range" aria-label="Time" min="0" max="{len(sources) - 1}" value="0">'
        f'<button type="button">Later</button>{tag("output", next(iter(sources)))}</div>'
        f"{images}{tag('figcaption', caption)}</figure>"
    )
