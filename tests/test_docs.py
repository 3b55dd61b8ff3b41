"""The Python examples in the docs run, and the package holds what the checkout does."""

import re
import tomllib

import pytest

from tests.helpers import ROOT

EXAMPLES = [
    pytest.param(code, id=f"{page.stem}-{number}")
    for page in [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))
]


@pytest.mark.parametrize("code", EXAMPLES)
def test_example(code):
    assert "assert " in code
    exec(code, {})


def test_every_folder_is_packaged():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    code = {file.parent.relative_to(ROOT) for file in ROOT.glob("qrjax/**/*.py")}
    configs = {"qrjax" / file.parent.relative_to(ROOT) for file in ROOT.glob("conf/**/*.yaml")}
    assert {".".join(folder.parts) for folder in code | configs} == set(listed)
