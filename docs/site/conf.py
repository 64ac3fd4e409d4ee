"""Sphinx's settings for `make docs`.

The source folder is the repository's root, so that the pages' links are the same on a code host.
"""

import re
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
sys.path.insert(0, str(HERE))

import dolfinx_cre  # noqa: E402

project = "dolfinx_cre"
release = dolfinx_cre.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "typesetting", "navigation"]

notebooks = sorted(
    f"demos/{script.name}"
    for script in (ROOT / "demos").glob("*.py")
    if re.search(r"^# +jupytext:", script.read_text("utf-8"), re.MULTILINE)
)
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/site/*.rst", *notebooks]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only, since docstrings quote Python's strings

nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode = "force"
nb_execution_timeout = 900
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_merge_streams = True
nb_output_stderr = "remove"  # notices about the machine that builds, such as its lack of a screen

default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["site.css"]
