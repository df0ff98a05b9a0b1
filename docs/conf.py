"""The manual's site. The pages are plain Markdown, and all that only a site needs is added here."""

import contextlib
import inspect
import io
import re
from pathlib import Path
from types import ModuleType

import latex2mathml.converter
from docutils import nodes

import geoassim
from geoassim import cli

DOCS = Path(__file__).parent
project, release = "geoassim", geoassim.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "py:obj"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_typehints, autodoc_preserve_defaults = "none", True
napoleon_use_rtype, napoleon_use_ivar = False, True
html_theme, html_math_renderer = "furo", "mathml"
# Quotes in docstrings are code, and a search's summaries cannot be fetched from a plain folder.
smartquotes = html_show_search_summary = False
html_show_copyright = html_show_sourcelink = html_copy_source = False


def public(module=geoassim, prefix=""):
    for name in module.__all__:
        if isinstance(one := getattr(module, name), ModuleType):
            yield from public(one, f"{name}.")
        elif callable(one):
            yield prefix + name, one


def write_pages(_app):
    """One from each public name's docstring, and one from each command's help."""
    (folder := DOCS / "api").mkdir(exist_ok=True)
    for name, one in public():
        directive = f".. autofunction:: geoassim.{name}\n"
        if inspect.isclass(one):
            members = "   :members:\n   :inherited-members:\n" * (not issubclass(one, Exception))
            directive = f".. autoclass:: geoassim.{name}\n{members}"
        module = f"geoassim.{name}".rpartition(".")[0]
        title = f":orphan:\n\nga.{name}\n{'=' * (len(name) + 3)}\n\n.. currentmodule:: {module}\n\n"
        # Names that differ only in case would share a file on some systems.
        (folder / f"{name}{'.class' * inspect.isclass(one)}.rst").write_text(title + directive)
    for command in cli.COMMANDS:
        with contextlib.redirect_stdout(text := io.StringIO()), contextlib.suppress(SystemExit):
            cli.main([command, "--help"])
        page = f"---\norphan: true\n---\n# geoassim {command}\n\n```text\n{text.getvalue()}```\n"
        (folder / f"command-{command}.md").write_text(page, "utf-8")


def for_the_site(_app, page, source):
    # Files of the repository that are no pages are offered as they are.
    text = source[0].replace(
        "[bundled data](../../data/README.md)", "[bundled data](path:../../data/README.md)"
    )
    if page == "index":
        # Each section of links becomes a part of the menu.
        for caption, links in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", text, re.MULTILINE):
            pages = "\n".join(re.findall(r"\]\((.*?)\.md\)", links))
            text += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"
    elif page == "reference/python":
        head, rule, tables = text.partition("\n## ")
        text = head + rule + re.sub(r"^\| `[^|]*", _linked, tables, flags=re.MULTILINE)
    elif page == "reference/commands":
        link = r"\g<0>\n\n[All its options](../api/command-\1.md) have a page of their own."
        text = re.sub(r"^## (\w+)$", link, text, flags=re.MULTILINE)
    source[0] = text


def _linked(cell):
    return re.sub(r"`([\w.]+)`", r"{any}`\1 <geoassim.\1>`", cell[0])


def as_mathml(writer, node):
    """Browsers draw MathML themselves, so equations need no script and no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    math = latex2mathml.converter.convert(node.astext(), display=display)
    writer.body.append(f'<p style="font-size: 120%">{math}</p>' if display == "block" else math)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("builder-inited", write_pages)
    app.connect("source-read", for_the_site)
