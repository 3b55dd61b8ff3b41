"""What the site needs beyond MkDocs: typeset equations, and the example files beside the pages."""

from __future__ import annotations

import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_EXAMPLES = Path(__file__).parents[1] / "examples"
_EQUATIONS = re.compile(r"^```math\n(.*?)\n```$", re.M | re.S)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in sorted(_EXAMPLES.glob("*.*")):
        files.append(File.generated(config, f"examples/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Each line of a `math` block becomes MathML, which a browser sets with no script."""

    def typeset(block: re.Match[str]) -> str:
        lines = (line.removesuffix(r"\\") for line in block[1].splitlines())
        return "\n\n".join(f"<div>{convert(line, display='block')}</div>" for line in lines)

    # In the site the examples lie within the manual's folder, and in a checkout beside it.
    return _EQUATIONS.sub(typeset, markdown).replace("../examples/", "examples/")
