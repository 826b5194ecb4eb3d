"""The README's example, in a new environment outside the checkout."""

import re
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
NO_NOTEBOOK_TOOLS = """
import importlib.util, palm_nb
assert "site-packages" in palm_nb.__file__
assert not any(map(importlib.util.find_spec, ["nbdev", "fastcore", "IPython", "jupyter_core"]))
"""


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    folder = tmp_path_factory.mktemp("install")
    shutil.copytree(ROOT / "palm_nb", folder / "source/palm_nb", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder / "source")
    venv.create(folder / "env", with_pip=True)
    return folder


def wheel(source):
    run(sys.executable, "-m", "build", "--wheel", "--outdir", "../wheels", cwd=source)
    return str(next((source.parent / "wheels").glob("*.whl")))


def git_url(source):
    run("git", "init", cwd=source)
    run("git", "add", "palm_nb", "pyproject.toml", "README.md", "LICENSE", cwd=source)
    run("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "commit", "-m", "Copy", cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_readme_example_runs(work, package, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    python = work / "env/bin/python"
    run(python, "-m", "pip", "uninstall", "--yes", "palm_nb", cwd=work)
    run(python, "-m", "pip", "install", "--no-compile", package(work / "source"), cwd=work)
    example = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL))
    printed = run(python, "-W", "error", "-c", NO_NOTEBOOK_TOOLS + example, cwd=work)
    assert printed.splitlines() == re.findall(r"print\(.*\)  # (.*)", example) != []
    assert "palm" in run(work / "env/bin/palm-nb", "--version", cwd=work)
