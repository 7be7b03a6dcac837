"""Sphinx's settings, for docs/build.py."""

from pygments.lexers import TextLexer
from sphinx.highlighting import lexers

from lobster_jax import __version__

project, release, root_doc = "lobster-jax", __version__, "README"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright, html_copy_source = "furo", "lobster-jax", False, False

nb_execution_mode = "off"  # The notebooks are stored with their output, and the long tests run them.
myst_heading_anchors = 3
default_role = "literal"  # Docstrings mark code as Markdown does.
autodoc_typehints, autodoc_member_order, autodoc_preserve_defaults = "none", "bysource", True
napoleon_use_ivar = True
lexers["output"] = TextLexer()  # The blocks that show what an example prints.
