"""Sphinx's settings. Build with `sphinx-build -W docs docs/_build/html`."""

import shutil
from importlib.metadata import version as installed
from pathlib import Path

project = "sc_sproga"
author = "the sc_sproga developers"
copyright = f"2026, {author}"
release = installed("sc-sproga")

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
exclude_patterns = ["_build"]
default_role = "literal"
html_theme = "furo"
myst_heading_anchors = 3
nb_execution_mode = "off"  # tutorials/run.py stores their output
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_custom_sections = [("Returns", "Notes")]  # prose and lists of slots, not one type
napoleon_use_ivar = True

# Sphinx reads only below this folder.
_here = Path(__file__).parent
(_here / "tutorials").mkdir(exist_ok=True)
for _notebook in (_here.parent / "tutorials").glob("*.ipynb"):
    shutil.copy(_notebook, _here / "tutorials")
