"""TOML, YAML and JSON as plain data: mappings by text, lists, text and finite numbers."""

import json
import math
import re
import tomllib
from pathlib import Path
from typing import Any, ClassVar

import yaml

from pyroverma.errors import OptionError

_MOST_BYTES, _MOST_BYTES_OF_JSON, _MOST_NESTING = 1 << 20, 1 << 27, 40
_SCALARS = {
    "int": r"[-+]?(?:0|[1-9][0-9]*)",
    "float": r"[-+]?(?:[0-9]+\.[0-9]*|\.[0-9]+)(?:[eE][-+][0-9]+)?|\.(?:inf|Inf|INF)",
    "null": r"~|null|",
}


class _Loader(yaml.SafeLoader):
    """Leaves `on`, `no`, `010` and `1:30` as the text that they are, and every key too.

    Aliases can blow up, and a repeated key would lose a setting, so both are refused.
    """

    yaml_implicit_resolvers: ClassVar[Any] = {  # type: ignore[misc]
        None: [(f"tag:yaml.org,2002:{k}", re.compile(rf"(?:{v})\Z")) for k, v in _SCALARS.items()]
    }

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            raise ValueError("aliases (*name) are not read")
        return super().compose_node(parent, index)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        found = {}
        for key, value in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarNode):
                raise ValueError(f"the key on line {line} is not a name")
            if key.value in found:
                raise ValueError(f"the key {key.value!r} is repeated on line {line}")
            found[key.value] = self.construct_object(value, deep)
        return found


def read_document(path: Path, what: str, suffixes: tuple[str, ...] = (".toml", ".yaml")) -> Any:
    """`what` is what the file holds, for messages."""
    kind = path.suffix.lower().replace(".yml", ".yaml")
    if kind not in suffixes:
        raise OptionError(f"Cannot read {what} in {path.name}: use {' or '.join(suffixes)}.")
    text = read_text(path, what, _MOST_BYTES_OF_JSON if kind == ".json" else _MOST_BYTES)
    try:
        if kind == ".yaml":
            return _plain(yaml.load(text, _Loader))
        return _plain(tomllib.loads(text) if kind == ".toml" else json.loads(text))
    except (ValueError, TypeError, yaml.YAMLError, RecursionError) as error:
        problem = " ".join(str(error).split()).replace('in "<unicode string>", ', "at ")
        raise OptionError(
            f"Cannot read {what} in {path.name}: {problem}.{_hint(text, problem)}"
        ) from None


def read_text(path: Path, what: str, most: int = 16 * _MOST_BYTES) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(most + 1)
        if len(raw) <= most:
            text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
            return re.sub(r"\r\n?", "\n", text)
        problem = f"it is over {most >> 20} MB"
    except UnicodeDecodeError:
        problem = "it is not UTF-8. Save it as UTF-8"
    except OSError as error:
        problem = str(error.strerror).lower()
    raise OptionError(f"Cannot read {what} in {path}: {problem}.")


def _hint(text: str, problem: str) -> str:
    """For the slips that the parser's own words do not explain."""
    numbers, lines = re.findall(r"line (\d+)", problem), text.split("\n")
    line = lines[int(numbers[-1]) - 1] if numbers and int(numbers[-1]) <= len(lines) else ""
    if re.search("[“”‘’]", line):
        return ' Write straight quotes ("), not curly ones.'
    if re.search(r'"[A-Za-z]:\\|"\.*\w*\\', line):
        return " Write a path with /, not with a backslash."
    if "\t" in line[:1]:
        return " Indent with spaces, not with tabs."
    if re.search(r"\w\[t[^\]]*\](?!\")|^\[[^\"]* [^\"]*\]|= *[A-Za-z]", line):
        return ' Text, and a name with brackets or spaces, goes in quotes, as in "drug[t]".'
    return ""


def _plain(value: Any, depth: int = 0) -> Any:
    if depth > _MOST_NESTING:
        raise ValueError(f"it is nested over {_MOST_NESTING} deep")
    if isinstance(value, dict):
        return {key: _plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item, depth + 1) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if isinstance(value, str | int | float | None) else str(value)  # such as a date
