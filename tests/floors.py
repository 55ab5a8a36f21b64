"""Prints the lowest version of each dependency that pyproject.toml allows, as constraints."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    for requirement in (*project["dependencies"], *extras["files"], *extras["dask"]):
        print("==".join(re.match(r"([\w-]+).*?>=([\d.]+)", requirement).groups()))
