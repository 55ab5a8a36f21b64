"""A whole analysis in one file, and the same stored with its result. Nothing in either is run."""

import hashlib
import os
import re
from pathlib import Path
from typing import Any

import yaml

from pyroverma.cli import inputs
from pyroverma.cli.settings import SECTIONS, SETTINGS, Analysis, chosen
from pyroverma.cli.values import PATH
from pyroverma.errors import OptionError, suggest, warn
from pyroverma.read.documents import read_document, read_text
from pyroverma.read.policy_file import read_policy_file, require_policies, require_version

FORMAT_VERSION = 1
_CHECKSUM = "data_sha256"


def read_analysis(path: Path, instead: Analysis) -> dict[str, Any]:
    """From TOML or YAML, or from the JSON of a result. The settings in `instead` prevail."""
    found = read_document(path, "the analysis", (".toml", ".yaml", ".json"))
    if is_result := isinstance(found, dict) and path.suffix.lower() == ".json":
        found = found.get("analysis")
    if not isinstance(found, dict):
        raise OptionError(f"{path.name} holds no analysis. See docs/cli.md for what one says.")
    require_version(found.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, path)
    then = found.pop(_CHECKSUM, None)
    given = _settings(found, path.name)
    if re.search(r"\.py(:|$)", given.get("model", "")):
        raise OptionError(
            f"{path.name} names the Python file {given['model']}, and an analysis file runs no "
            "code. Give its graph in place of the model; `pyroverma graph --model` prints it."
        )
    analysis = given | {
        name: str(path.parent / Path(value.replace("\\", "/")).expanduser())
        for name, value in given.items()
        if SETTINGS[name].kind is PATH or (name == "policies" and isinstance(value, str))
    }
    if is_result and "data" in given and not os.path.exists(analysis["data"]):
        analysis["data"] = given["data"]  # printed JSON does not know where it will be saved
    analysis |= instead
    if "data" not in analysis:
        raise OptionError(f'{path.name} must name its table, as in data = "study.csv".')
    if then and _checksum(analysis["data"]) not in (then, None):
        warn(f"{analysis['data']} is not the file that {path.name} was made from, or has changed.")
    return self_contained(analysis, path.parent)


def _settings(found: dict[str, Any], file: str) -> dict[str, Any]:
    """A setting stands in its own section, or above them all."""
    entries = []
    for key, value in found.items():
        if key and key in SECTIONS and isinstance(value, dict | None):
            entries += [(key, name, given) for name, given in (value or {}).items()]
        else:
            entries.append(("", key, value))
    settings = {}
    for section, key, value in entries:
        name, where = key.replace("-", "_"), f"[{section}] of {file}" if section else file
        if name in SECTIONS and name:
            raise OptionError(f"In {where}, {key} must be a section of its own, with keys in it.")
        if name not in SETTINGS:
            known = [*SETTINGS, *filter(None, SECTIONS), "format_version"]
            raise OptionError(f"There is no key {key!r} in {where}. {suggest(key, known)}")
        if section and name not in SECTIONS[section]:
            home = next(home for home, names in SECTIONS.items() if name in names)
            place = f"in [{home}]" if home else "at the top, above every section"
            raise OptionError(f"{key} stands in {where}, and belongs {place}.")
        if name in settings:
            raise OptionError(f"{file} gives {name} twice.")
        settings[name] = SETTINGS[name].checked(value, f"{key} in {where}")
    if isinstance(settings.get("policies"), dict):
        require_policies(settings["policies"], f"[policies] of {file}")
    return settings


def self_contained(analysis: Analysis, folder: Path = Path()) -> dict[str, Any]:
    """With what the graph's and the policies' files say, in place of their names.

    `sources` then lists those files, so that nothing is written over them.
    """
    found = {**analysis, "sources": []}
    if "graph" in found and (file := inputs.graph_file(found["graph"], folder)):
        found["graph"] = read_text(file, "the graph")
        found["sources"].append(file)
    if isinstance(file := found.get("policies"), str):
        found["policies"] = read_policy_file(Path(file))
        found["sources"].append(file)
    return found


def stored(analysis: Analysis, folder: Path | None) -> dict[str, Any]:
    """The analysis as a file in `folder` would say it, less what it writes.

    With no folder it is for a report, which says nothing of where its author keeps files.
    """
    data = Path(analysis["data"])
    found: dict[str, Any] = {"format_version": FORMAT_VERSION}
    found |= chosen(analysis, SECTIONS[""])
    found["data"] = data.name if folder is None else _relative(data, folder)
    if "model" in found:
        found["model"] = Path(found["model"]).name
    if checksum := _checksum(data):
        found[_CHECKSUM] = checksum
    for section, names in SECTIONS.items():
        if section not in ("", "write") and (given := chosen(analysis, names)):
            found[section] = given
    return found


class _Dumper(yaml.SafeDumper):
    """Keeps a graph's lines as lines, and writes no aliases."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_scalar(self, tag: str, value: Any, style: Any = None) -> Any:
        return super().represent_scalar(tag, value, "|" if "\n" in value else style)


def as_text(analysis: Analysis) -> str:
    """YAML that `pyroverma run` takes, if it is saved beside the table."""
    found = stored(analysis, None)
    brief = None if any(isinstance(value, dict) for value in found.values()) else False
    return yaml.dump(
        found, None, _Dumper, default_flow_style=brief, sort_keys=False, allow_unicode=True
    )


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return str(path.resolve())


def _checksum(path: str | Path) -> str | None:
    if not os.path.isfile(path):
        return None
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:  # which reading the table will explain
        return None
