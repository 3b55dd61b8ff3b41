"""What the site needs beyond MkDocs: typeset equations, and the example files beside the pages."""

from __future__ import annotations

import base64
import html
import io
import re
from pathlib import Path

from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import math_to_image
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_EXAMPLES = Path(__file__).parents[1] / "examples"
_EQUATIONS = re.compile(r"^```math\n(.*?)\n```$", re.M | re.S)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in sorted(_EXAMPLES.glob("*.*")):
        files.append(File.generated(config, f"examples/{path.name}", abs_src_path=str(path)))
    return files


def _typeset(latex: str) -> str:
    """As a vector image, which unlike MathML needs no font and unlike MathJax no script."""
    font, svg = FontProperties(size=14, math_fontfamily="stix"), io.BytesIO()
    math_to_image("$" + latex.replace(r"\frac", r"\dfrac") + "$", svg, font, format="svg")
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return f'<p class="equation"><img alt="{html.escape(latex)}" src="{source}"></p>'


def on_page_markdown(markdown: str, **_: object) -> str:
    def typeset(block: re.Match[str]) -> str:
        return "\n\n".join(_typeset(line.removesuffix(r"\\")) for line in block[1].splitlines())

    # In the site the examples lie within the manual's folder, and in a checkout beside it.
    return _EQUATIONS.sub(typeset, markdown).replace("../examples/", "examples/")
