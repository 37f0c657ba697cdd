"""The manual as a site: `sphinx-build -W docs build/site`. It needs no network, and runs no demo.

The pages are plain Markdown, which a git host shows too. The extensions add what only a site has.
"""

import sys
from pathlib import Path

import fem_instanton

sys.path.insert(0, str(Path(__file__).with_name("extensions")))

project = html_title = "fem_instanton"
release = fem_instanton.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
extensions += ["api_reference", "demo_pages", "mathml", "menu"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 4
smartquotes_action = "D"  # dashes only: a prime is a derivative, and no quotation mark

default_role = "py:obj"  # a docstring's `name` is code, and a link if the reference has it
add_module_names = toc_object_entries = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_numpy_docstring = napoleon_use_param = False
napoleon_use_ivar = True
python_maximum_signature_line_length = 90

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = html_copy_source = False
