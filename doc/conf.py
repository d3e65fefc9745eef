"""Sphinx's settings. `make doc` builds the site."""

import inspect
from pathlib import Path

import skot

project, release = "skot", skot.__version__
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_templates", "sg_execution_times.rst"]
templates_path = ["_templates"]
html_theme, html_title, html_show_copyright = "furo", f"skot {release}", False
default_role = "literal"
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": ".",
    "download_all_examples": False,
    "within_subsection_order": "ExampleTitleSortKey",
}

_SECTIONS = {
    "Estimators": (skot, lambda one: hasattr(one, "fit")),
    "Functions": (skot, inspect.isfunction),
    "Data and results": (skot, lambda one: inspect.isclass(one) and not hasattr(one, "fit")),
    "Costs": (skot.geometry, callable),
    "Metrics and scorers": (skot.metrics, callable),
    "Pipelines": (skot.pipeline, inspect.isclass),
    "Displays": (skot.plot, callable),
}


def _write_api_page():
    """List every export, so that the page cannot fall behind."""
    lines = ["API", "==="]
    for title, (module, belongs) in _SECTIONS.items():
        lines += ["", title, "-" * len(title), "", f".. currentmodule:: {module.__name__}", ""]
        lines += [".. autosummary::", "   :toctree:", "   :nosignatures:", ""]
        lines += [f"   {name}" for name in module.__all__ if belongs(getattr(module, name))]
    folder = Path(__file__).with_name("api")
    folder.mkdir(exist_ok=True)
    (folder / "index.rst").write_text("\n".join(lines) + "\n", encoding="utf-8")


def _is_skipped(app, what, name, member, skip, options):
    """Show our own methods. scikit-learn documents those it gives, and a geometry's are for solvers."""
    module = getattr(member, "__module__", None) or ""
    is_internal = module.startswith("skot.geometry") and name not in ("from_mesh", "matrix")
    return skip or (
        what == "class" and (is_internal or not module.startswith("skot") or not callable(member))
    )


def setup(app):
    _write_api_page()
    app.connect("autodoc-skip-member", _is_skipped)
