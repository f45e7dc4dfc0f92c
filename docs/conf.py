"""Sphinx's settings. `make docs` builds the site."""

import logging

import pymc_laplace

# Their start-up chatter would bury Sphinx's own messages.
for name in ("arviz", "pytensor"):
    logging.getLogger(name).setLevel(logging.WARNING)

project = "pymc-laplace"
release = pymc_laplace.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
myst_enable_extensions = ["amsmath", "colon_fence", "deflist", "dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = project
html_show_copyright = False
