"""Every code block in the README and the docs, and every tutorial."""

import ast
import re
import shlex
from dataclasses import fields
from pathlib import Path

import nbformat
import pytest

import pyroverma as pv
from benchmarks import framingham as framingham_benchmark
from pyroverma.ask.options import Options
from pyroverma.cli import main
from tests.notebooks import NOTEBOOKS, execute
from tests.referees import framingham

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.M | re.S)


@pytest.mark.filterwarnings("default::pyroverma.errors.PyrovermaWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(), {"__name__": "__main__"}
    for language, code in BLOCK.findall(text):
        assert language in ("python", "sh", "toml")
        if language == "toml":  # its first line names it, and a command reads it
            Path(code.split()[1]).write_text(code)
            continue
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            with pytest.raises(SystemExit) as stopped:
                main(arguments)
            assert (program, stopped.value.code) == ("pyroverma", 0), line
    assert not re.search(r"^(<{7}|>{7})", text, re.M)
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_reference_names_everything_public():
    text = (ROOT / "docs/api.md").read_text()
    for name in pv.__all__:
        assert name in text
        assert getattr(pv, name).__doc__
    assert [f.name for f in fields(Options) if f"`{f.name}=" not in text] == []


@pytest.mark.filterwarnings("default::pyroverma.errors.PyrovermaWarning")
@pytest.mark.parametrize("path", NOTEBOOKS[1:], ids=lambda p: p.stem)
def test_tutorial(path, tmp_path, monkeypatch):
    """In this process, which spares each the start of a kernel."""
    if "framingham" in path.stem:
        monkeypatch.setenv("FRAMINGHAM_CSV", str(framingham_benchmark.PATH.resolve()))
        framingham()
    monkeypatch.chdir(tmp_path)
    namespace, shown = {"__name__": "__main__"}, []
    for cell in (c for c in nbformat.read(path, 4).cells if c.cell_type == "code"):
        code = ast.parse(cell.source)
        last = code.body.pop() if isinstance(code.body[-1], ast.Expr) else None
        exec(compile(code, str(path), "exec"), namespace)
        if last:
            value = eval(compile(ast.Expression(last.value), str(path), "eval"), namespace)
            shown.append(getattr(value, "_repr_html_", value.__repr__)())
    assert any(shown)


def test_a_tutorial_in_a_kernel(tmp_path):
    assert any(cell.get("outputs") for cell in execute(NOTEBOOKS[0], tmp_path).cells)
