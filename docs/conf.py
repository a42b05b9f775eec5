"""The documentation site, which ``make docs`` builds from the Markdown and the docstrings."""

import inspect
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

from docutils import nodes
from latex2mathml.converter import convert
from pydantic import BaseModel
from sphinx.application import Sphinx

import baseband
import hw

# The README is the first page. A page that is missing here is a warning, which fails the build.
SIDEBAR = {
    "Begin": ["install", "tutorial", "scenario"],
    "Measure": ["ber", "compare", "paper", "reports"],
    "Use radios": ["bench", "captures", "channel-files"],
    "Write code": ["plugins", "python", "api/index"],
    "How it works": [
        "signal-model",
        "channels",
        "receiver",
        "adaptive",
        "schemes",
        "min-ber",
        "formats",
    ],
    "Maintain": ["architecture", "benchmarks", "../captures/README"],
}
API = Path(__file__).with_name("api")

project = "lsa-pdma"
release = baseband.__version__
root_doc = "README"
include_patterns = ["README.md", "captures/README.md", "docs/*.md", "docs/api/*.rst"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes = False  # it would turn the "--" of a flag into a dash

autodoc_default_options = {"members": True, "exclude-members": "model_config"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes and units
autosummary_generate = False
napoleon_use_ivar = True
add_module_names = False

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]


def add_sidebar(app: Sphinx, page: str, source: list[str]) -> None:
    """Give the README Sphinx's tables of contents, which the repository's readers do not need."""
    if page != root_doc:
        return
    for caption, pages in SIDEBAR.items():
        entries = "\n".join(f"docs/{name}" for name in pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """The pydantic models in a type, and all the models in their fields."""
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        yield annotation
        for name, field in annotation.model_fields.items():
            if name != "scenario":
                yield from models_in(field.annotation)
    for argument in get_args(annotation):
        yield from models_in(argument)


def reference_page(name: str, member: Any) -> str:
    """The page of a public name. A result's page also has the records that are inside it."""
    page = f"{name}\n{'=' * len(name)}\n\n"
    if inspect.isfunction(member):
        return page + f".. autofunction:: {name}\n"
    page += f".. autoclass:: {name}\n"
    if not issubclass(member, BaseException):
        page += "   :inherited-members: BaseModel\n"
    for part in list(dict.fromkeys(models_in(member)))[1:]:
        page += f"\n.. currentmodule:: {part.__module__}\n"
        page += f"\n.. autoclass:: {part.__name__}\n   :no-index:\n"
    return page


def write_reference(app: Sphinx) -> None:
    """Write a page for each public name, and their index."""
    shutil.rmtree(API, ignore_errors=True)
    API.mkdir()
    index = "API reference\n=============\n\n.. autosummary::\n   :toctree:\n   :nosignatures:\n\n"
    for package in (baseband, hw):
        for member in sorted(package.__all__, key=str.lower):
            name = f"{package.__name__}.{member}"
            page = reference_page(name, getattr(package, member))
            (API / f"{name}.rst").write_text(page, encoding="utf-8")
            index += f"   {name}\n"
    (API / "index.rst").write_text(index, encoding="utf-8")


def write_mathml(writer: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the site needs no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def copy_first_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_reference)
    app.connect("source-read", add_sidebar)
    app.connect("build-finished", copy_first_page)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
