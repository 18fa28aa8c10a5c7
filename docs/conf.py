import xevmiss
from xevmiss.core.options import COMMON
from xevmiss.options import FitOptions

project = "xevmiss"
release = xevmiss.__version__
author = copyright = "The xevmiss developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [(title, "params_style") for title in (COMMON, *FitOptions.groups)]
default_role = "code"
html_theme = "furo"
# So that a summary's 100 columns fit the page
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}
