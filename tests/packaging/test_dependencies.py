"""pyproject.toml declares just what is imported, and the lock file pins all of it."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[2]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text())
# Used, and never imported. With defusedxml, openpyxl refuses XML that expands without end.
PROGRAMS = {"build", "hatchling", "import-linter", "mypy", "pytest-xdist", "ruff", "types-openpyxl"}
INDIRECT = {"defusedxml"}


def names(requirements):
    return {re.match(r"[\w.-]+", text)[0].lower().replace("_", "-") for text in requirements}


NEEDED = names(SETTINGS["project"]["dependencies"])
EXTRAS = {key: names(texts) for key, texts in SETTINGS["project"]["optional-dependencies"].items()}


def imported(*folders):
    files = [file for folder in folders for file in (ROOT / folder).rglob("*.py")]
    modules = set()
    for node in (node for file in files for node in ast.walk(ast.parse(file.read_bytes()))):
        if isinstance(node, ast.Import):
            modules |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            modules.add(node.module)
    tops = {module.partition(".")[0] for module in modules} - set(sys.stdlib_module_names)
    owners = packages_distributions()
    foreign = tops - {"pinchoff", *(file.stem for file in files if file.stem not in owners)}
    return names(owners.get(module, [module])[0] for module in foreign)


def test_the_package_declares_what_it_imports():
    assert imported("python") | INDIRECT == NEEDED | EXTRAS["dask"]


def test_the_dev_extra_declares_the_rest():
    used = imported("tests", "benchmarks", "docs", "testbenches")
    assert used - NEEDED - PROGRAMS == EXTRAS["dev"] - PROGRAMS


def test_the_lock_file_pins_every_dependency():
    pins = [line for line in (ROOT / "requirements.lock").read_text().splitlines() if "==" in line]
    building = names(SETTINGS["build-system"]["requires"])
    assert NEEDED.union(building, *EXTRAS.values()) <= names(pins)
