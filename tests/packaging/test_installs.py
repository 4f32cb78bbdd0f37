"""Each way of installing gives a package that runs the README's example, outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
import venv
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


EXAMPLE = blocks(ROOT / "README.md")[0]


def run(*command, cwd, env=(), **options):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | dict(env)
    finished = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, **options)
    assert finished.returncode == 0, finished.stdout[-3000:] + finished.stderr[-3000:]
    return finished.stdout


def built(kind, folder):
    run(sys.executable, "-m", "build", f"--{kind}", "--outdir", folder / "dist", ROOT, cwd=folder)
    return next((folder / "dist").iterdir())


@pytest.fixture
def install(tmp_path):
    def into_a_clean_environment(*requirements):
        venv.create(tmp_path / "env")
        python = tmp_path / "env" / "bin" / "python"
        run(
            sys.executable,
            "-m",
            "pip",
            "--python",
            python,
            "install",
            "--no-compile",
            *requirements,
            cwd=tmp_path,
        )
        return python

    yield into_a_clean_environment
    shutil.rmtree(tmp_path / "env", ignore_errors=True)


def test_a_wheel_with_no_writable_cache(install, tmp_path):
    wheel = built("wheel", tmp_path)
    names = zipfile.ZipFile(wheel).namelist()
    assert "otframe/py.typed" in names and any(name.endswith("LICENSE") for name in names)
    python = install(wheel)
    # Permissions do not stop root, so put a file wherever numba would make its cache folder.
    for package in (tmp_path / "env").glob("lib/*/site-packages/otframe/**/__init__.py"):
        package.with_name("__pycache__").touch()
    homeless = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], os.devnull)
    assert run(python, "-c", EXAMPLE, cwd=tmp_path, env=homeless)
    assert not list((tmp_path / "env").rglob("*.nbi"))


def test_an_sdist(install, tmp_path):
    python = install(built("sdist", tmp_path))
    assert run(python, "-c", EXAMPLE, cwd=tmp_path)
    assert re.search(r"torch +not installed", run(python, "-m", "otframe", "--no-warm", cwd=tmp_path))


def test_a_git_url_with_the_lowest_versions(install, tmp_path):
    extras = [
        line
        for name in ("plot", "sklearn", "dask", "testing")
        for line in PROJECT["optional-dependencies"][name]
    ]
    lowest = [requirement.replace(">=", "==") for requirement in PROJECT["dependencies"]]
    python = install(f"git+{ROOT.as_uri()}@{run('git', 'rev-parse', 'HEAD', cwd=ROOT).strip()}", *lowest)
    assert run(python, "-c", EXAMPLE, cwd=tmp_path)
    lowest += [requirement.replace(">=", "==") for requirement in extras]
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-compile", *lowest, cwd=tmp_path)
    for page in ("pictures", "scikit-learn", "distributed"):
        run(
            python,
            "-c",
            "".join(blocks(ROOT / "docs" / f"{page}.md")),
            cwd=tmp_path,
            env={"MPLBACKEND": "Agg"},
        )
    every_solver = """
import otframe.solvers.registry, otframe.testing
for name in otframe.solvers.registry.registered():
    otframe.testing.check_solver(name, otframe.testing.recipes_for(name)[:1], examples=1)
"""
    run(python, "-c", every_solver, cwd=tmp_path)
