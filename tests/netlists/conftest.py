"""Twins, written once, and bare ngspice to run them in."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from pinchoff import Card, twin
from pinchoff.models.kit import kit_digest, read_kit
from pinchoff.models.twin import TwinCards
from pinchoff.toolchain.locate import SETTINGS, find_program


@pytest.fixture
def no_kit(tmp_path, monkeypatch):
    monkeypatch.setenv("PDK_ROOT", str(tmp_path / "no kits"))


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    """Keep fits and folders out of the user's cache, which still supplies the tools."""
    use_cache(monkeypatch, tmp_path / "cache")


def use_cache(patch, folder):
    for module in ("models.twin", "twins.folder"):
        patch.setattr(f"pinchoff.{module}.cache_dir", lambda: folder)


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    """Return a function that gives a shipped twin, with the kit under a root or with none."""
    made = {}

    def get(kit, root=None):
        if (kit, root) not in made:
            folder = tmp_path_factory.mktemp(kit)
            with pytest.MonkeyPatch.context() as patch:
                patch.setenv("PDK_ROOT", str(root or folder / "no kits"))
                made[kit, root] = twin(kit, folder / "my twin (2)")
        return made[kit, root]

    return get


@pytest.fixture
def quick_fit(monkeypatch, own_cache):
    """Stand in for the fit, which has its own tests. Returns the list of its calls."""
    return skip_the_fit(monkeypatch)


@pytest.fixture(scope="session")
def fitted_toy(tmp_path_factory):
    home = tmp_path_factory.mktemp("toy")
    kit = shutil.copytree(Path(__file__).parents[1] / "toy_kit", home / "kit") / "toy.toml"
    with pytest.MonkeyPatch.context() as patch:
        use_cache(patch, home / "cache")
        skip_the_fit(patch)
        twin(kit, home / "twin")
    return kit, home / "cache"


@pytest.fixture
def toy_with_twin(fitted_toy, monkeypatch):
    """The toy kit, with a twin that is far from it. It is shared, so no test may edit it."""
    use_cache(monkeypatch, fitted_toy[1])
    return fitted_toy[0]


def skip_the_fit(monkeypatch):
    calls = []
    shifts = {"tt": 0, "ss": 0.04, "ff": -0.04, "sf": 0.04, "fs": -0.04}

    def fit_twin(kit, **_):
        calls.append(described := read_kit(kit))
        cards = {
            corner: {
                name: Card(name, {"type": one.polarity, "vt0": 0.45 + shift}, one.info)
                for name, one in described.devices.items()
            }
            for corner, shift in shifts.items()
        }
        return TwinCards(described.name, "", "", kit_digest(described), cards)

    monkeypatch.setattr("pinchoff.twins.fitting.fit_twin", fit_twin)
    return calls


@pytest.fixture
def ngspice(tmp_path):
    """Run a netlist as the command directs; return the values that it prints, and its output."""

    def run(made, circuit, commands="op"):
        lines = ["* test", circuit, ".control", *SETTINGS, "set numdgt=10", commands, "quit"]
        (tmp_path / "deck.cir").write_text("\n".join([*lines, ".endc", ".end", ""]))
        done = subprocess.run(
            [find_program().path, "-b", "deck.cir"],
            cwd=tmp_path,
            env=os.environ | {"SPICE_USERINIT_DIR": str(made.folder), "OMP_THREAD_LIMIT": "1"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        values = re.findall(r"^\S+ = ([-+\d.e]+)$", done.stdout, re.MULTILINE)
        return [float(value) for value in values], done.stdout

    return run
