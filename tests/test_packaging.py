"""Installing the package, outside the checkout. The dependencies are borrowed from here."""

import shlex
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_runs(tmp_path, route):
    copy, env = tmp_path / "copy", tmp_path / "env"
    for folder in ("pyroverma", "models"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    offline = ("--no-deps", "--no-build-isolation", "--no-index")
    if route == "wheel":
        run(sys.executable, "-m", "pip", "wheel", *offline, copy, cwd=tmp_path)
        target = next(tmp_path.glob("*.whl"))
    else:
        run("git", "init", cwd=copy)
        run("git", "add", ".", cwd=copy)
        run(
            "git",
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.org",
            "commit",
            "-m.",
            cwd=copy,
        )
        target = f"git+{copy.as_uri()}"
    venv.create(env)
    site = next(env.glob("lib/*/site-packages"))
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    run(
        env / "bin/python",
        "-m",
        "pip",
        "install",
        "--ignore-installed",
        *offline,
        target,
        cwd=tmp_path,
    )
    shutil.rmtree(copy)
    assert not (site / "models").exists()
    shown = run(env / "bin/pyroverma", "graph", "--model", "napkin", cwd=tmp_path)
    assert "Y ⫫ Z | A after fixing Z" in shown
    code = "import pyroverma as pv; print(pv.load_model('napkin').fn.__code__.co_filename)"
    assert str(site) in run(env / "bin/python", "-c", code, cwd=tmp_path)
    assert (site / "pyroverma/present/report_page.html").exists()
    assert (site / "pyroverma/py.typed").exists()
    commands = (ROOT / "README.md").read_text().split("```sh")[1].split("```")[0]
    for line in commands.replace("\\\n", " ").strip().splitlines():
        run(env / "bin/pyroverma", *shlex.split(line)[1:], cwd=tmp_path)
    assert "Risk curves" in (tmp_path / "report.html").read_text()
