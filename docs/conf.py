"""Sphinx's settings for `make docs`."""

import pseudo

project = "pseudo"
release = pseudo.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
html_static_path = ["static"]
html_css_files = ["width.css"]
