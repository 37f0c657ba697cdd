"""Typeset mathematics as MathML while building, so that a browser needs no script for it."""

import re

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator


def visit(translator: HTML5Translator, node: nodes.Element) -> None:
    block = isinstance(node, nodes.math_block)
    try:
        tex = re.sub(r"\\([dt]?frac) ?(\d)(\d)", r"\\\1{\2}{\3}", node.astext().strip())
        markup = tex2mathml(tex, as_block=block)  # which would read \frac12 as twelve over the rest
        # As in TeX, norms, angles and slashes keep their size, and have no space around them.
        markup = re.sub(
            "<mo[^>]*>([/‖⟨⟩])", r'<mo stretchy="false" lspace="0" rspace="0">\1', markup
        )
        translator.body.append(f'<div class="math">{markup}</div>' if block else markup)
    except MathError as error:
        logging.getLogger(__name__).warning("%s in %s", error, node.astext(), location=node)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (visit, None), (visit, None))
