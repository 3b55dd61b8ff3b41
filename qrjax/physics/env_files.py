"""Reads a user's own env file, as editors and spreadsheets really save it."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Hashable
from pathlib import Path

import yaml

from qrjax.errors import InputError, in_file, raise_all
from qrjax.keys import faults_in, require_known
from qrjax.physics.rivals import overlaid
from qrjax.text_files import read_text

_PACKAGE = Path(__file__).resolve().parents[1]
# In a wheel the configs lie inside the package, and in a checkout beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
# A comma between digits: outside a list, or in a list that also has commas followed by a space.
_DECIMAL_COMMA = re.compile(r"^[^\[]*\d,\d[^\]]*$|^(?=.*[,;] ).*\d,\d|\b0,0\d")
_COMMENT = re.compile(r"""("(?:\\.|[^"\\])*"|(?<!\w)'[^']*')|(?:^|\s)#.*""")  # or text in quotes
_NAMES = "node_names"  # the one key whose entries are text, even if they look like numbers


class _Loader(yaml.SafeLoader):
    """Leaves numbers as text, since YAML 1.1 reads 042 as octal and 1:30 as 90."""

    def construct_mapping(
        self, node: yaml.MappingNode, deep: bool = False
    ) -> dict[Hashable, object]:
        seen = set()
        for name, _ in node.value:
            if str(name.value) in seen:
                problem = f"found duplicate key {name.value}"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=name.start_mark)
            seen.add(str(name.value))
        return super().construct_mapping(node, deep)


for _tag in ("int", "float", "timestamp"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", lambda _, node: node.value)


def read_env_file(path: Path, record: type) -> dict[str, object]:
    """The keys of `record` that a file sets. `defaults: [L20_tau1]` starts it from a preset."""
    text = read_text(path, "env", "a YAML file")
    lines = [
        _COMMENT.sub(lambda match: match[1] or "", line).rstrip()
        for line in re.split(r"\r\n|\r|\n", text)
    ]
    commas = {
        at: line
        for at, line in enumerate(lines, 1)
        if _DECIMAL_COMMA.search(line) and not line.lstrip().startswith(_NAMES)
    }
    faults = [
        f"{path}, line {at}: {line.strip()!r} seems to have a decimal comma. "
        "Write numbers as 1.5 or 200000, and lists as [1.5, 2]."
        for at, line in commas.items()
    ]
    others = [line for at, line in enumerate(lines, 1) if at not in commas and line]
    try:
        keys = (
            _keys_in(path, [line * (line in others) for line in lines], record)
            if others or not faults
            else {}
        )
    except InputError as error:
        raise InputError("\n".join([*faults, str(error)])) from None
    if faults:
        raise_all([*faults, *(f"{path}: {fault}" for fault in faults_in(record, keys, "env."))])
    return keys


def _keys_in(path: Path, lines: list[str], record: type) -> dict[str, object]:
    try:
        content: object = yaml.load("\n".join(lines), _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else str(path)
        cause = getattr(error, "problem", None) or "it holds no keys"
        raise InputError(
            f"{place}: broken YAML ({cause}). Write one `key: value` a line."
        ) from None
    if isinstance(content, dict) and list(content) == ["env"]:
        content = content["env"]
    if not isinstance(content, dict) or not content:
        raise InputError(
            f"{path} holds no keys: write one `key: value` a line, as in `segment_km: 20`."
        )
    try:
        return _with_presets(content, record)
    except InputError as error:
        raise in_file(path, error) from None


def _with_presets(content: dict[str, object], record: type) -> dict[str, object]:
    keys: dict[str, object] = {}
    names = content.pop("defaults", [])
    for name in names if isinstance(names, list) else [names]:
        if name != "_self_":
            keys = overlaid(keys, read_env_file(preset_path("env", str(name), "defaults"), record))
    given = {str(key): as_given(str(key), value) for key, value in content.items()}
    require_known(record, given, "env.")
    return overlaid(keys, given)


def as_given(name: str, value: object) -> object:
    return value if name == _NAMES and isinstance(value, list) else as_numbers(value)


def as_numbers(value: object) -> object:
    """Text that spells a decimal number as that number, and Python's None as null."""
    if isinstance(value, list):
        return [as_numbers(entry) for entry in value]
    if value == "None":
        return None
    for kind in (int, float) if isinstance(value, str) else ():
        with contextlib.suppress(ValueError):
            return kind(str(value))
    return value


def preset_path(group: str, name: str, key: str | None = None) -> Path:
    """The file of a preset, or an error about `key` that lists them."""
    presets, key = CONF / group, key or group
    names = sorted(file.stem for file in presets.glob("*.yaml"))
    if name not in names:
        or_a_file = ", or give the path of your own .yaml file" if key == "env" else ""
        raise InputError(
            f"{key}={name}: no such preset. Choose one of {', '.join(names)}{or_a_file}."
        )
    return presets / f"{name}.yaml"
