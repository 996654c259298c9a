import importlib
import re
import subprocess
import time
from pathlib import Path

import pandas as pd
import pinchoff
import pytest
from pinchoff.base.resources import cache_dir
from pinchoff.toolchain.locate import find_program

CAMPAIGN = """
format = 1
cards = ["cards.lib:nch"]
w = ["1u", "4u"]
l = ["0.2u", "1u"]
temp = [0, 85]
[bias]
vgs_step = 0.05
[monte_carlo]
samples = 100
seed = 5
global.shift = { vt0 = 0.01 }
mismatch.avt_mv_um = 4
"""


@pytest.fixture(scope="session")
def new_cache(tmp_path_factory):
    """Return a function that makes an empty cache, with links to some folders of the real one."""
    pinchoff.build_plugin()
    real = cache_dir()

    def make(*shared):
        folder = tmp_path_factory.mktemp("cache")
        for name in shared:
            (folder / name).symlink_to(real / name)
        return folder

    return make


@pytest.fixture(scope="session")
def cache(new_cache):
    return new_cache("ngspice", "plugins")


@pytest.fixture(autouse=True)
def pieces(cache, monkeypatch):
    """Give each test an empty store, and return a function that lists it."""
    monkeypatch.setenv("PINCHOFF_CACHE", str(cache))
    for path in cache.glob("pieces/*"):
        path.unlink()
    return lambda: sorted(cache.glob("pieces/[!.]*"))


@pytest.fixture
def jobs(monkeypatch):
    """The module of task functions, which workers can import too."""
    monkeypatch.syspath_prepend(Path(__file__).parent)
    return importlib.import_module("batch_jobs")


@pytest.fixture(scope="session")
def until():
    def wait(condition):
        deadline = time.monotonic() + 120
        while not (found := condition()):
            assert time.monotonic() < deadline, "gave up waiting"
            time.sleep(0.01)
        return found

    return wait


@pytest.fixture(scope="session")
def campaign_file(tmp_path_factory, nmos, pmos):
    """A campaign of ten pieces."""
    folder = tmp_path_factory.mktemp("campaign")
    pinchoff.write_cards(folder / "cards.lib", [nmos, pmos])
    (folder / "campaign.toml").write_text(CAMPAIGN)
    return folder / "campaign.toml"


@pytest.fixture(scope="session")
def unbroken(campaign_file, cache):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PINCHOFF_CACHE", str(cache))
        return pinchoff.campaign(campaign_file, jobs=1)


@pytest.fixture
def study(cli, tmp_path):
    """Run a campaign of format 2 on a netlist. Its rows are in `.rows`, if any were written."""

    def run(settings, netlist=None, *options):
        head = "format = 2\n" + 'circuit = "tb.cir"\n' * bool(netlist)
        (tmp_path / "tb.cir").write_text(netlist or "")
        (tmp_path / "study.toml").write_text(head + settings)
        (table := tmp_path / "out.csv").unlink(missing_ok=True)
        jobs = [] if {"--jobs", "--cluster"} & set(options) else ["--jobs", 1]
        done = cli("campaign", "study.toml", "-o", table, *jobs, *options)
        done.rows = pd.read_csv(table) if table.exists() else None
        return done

    return run


@pytest.fixture
def bare(tmp_path):
    """Return what ngspice alone prints as `name = value` for a deck's file or text."""

    def run(deck, startup=""):
        (folder := tmp_path / "bare").mkdir(exist_ok=True)
        (folder / ".spiceinit").write_text(f"set num_threads=1\n{startup}\n")
        if isinstance(deck, str):
            (folder / "deck.cir").write_text(deck)
        command = [find_program().path, "-b", "deck.cir" if isinstance(deck, str) else deck]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        pairs = re.findall(r"^(\S+) += +(\S+e[-+]\d+)", done.stdout, re.MULTILINE)
        assert pairs, done.stderr
        return {name: float(value) for name, value in pairs}

    return run
