"""The wheel, built from the sdist, works far from the checkout."""

import json
import os
import site
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

from pinchoff.base.resources import xschem_dir
from pinchoff.models.card_file import shipped_cards
from pinchoff.ngspice.pool import find_library
from pinchoff.toolchain.locate import find_program

ROOT = Path(__file__).parents[2]


def test_the_installed_wheel_sets_up_and_runs_the_demo(tmp_path):
    folder = tmp_path / "my work"
    folder.mkdir()
    # An empty cache, so that the wheel's own source is compiled; the simulator is not fetched anew.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"} | {
        "PINCHOFF_CACHE": str(tmp_path / "cache"),
        "PINCHOFF_NGSPICE": str(find_program().path),
        "PINCHOFF_LIBNGSPICE": str(find_library().path),
    }

    def run(*command):
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    # By default this builds the sdist, and then the wheel from that.
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*-py3-none-any.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    assert {f"pinchoff/{p.relative_to(ROOT)}" for p in (ROOT / "va").rglob("*.va*")} <= names
    assert {f"pinchoff/cards/{path.name}" for path in shipped_cards().values()} <= names
    assert {f"pinchoff/xschem/{path.name}" for path in xschem_dir().iterdir()} <= names
    assert "pinchoff/py.typed" in names and not any(name.endswith(".osdi") for name in names)

    home = tmp_path / "venv"
    venv.create(home, symlinks=True)
    python, pinchoff = home / "bin/python", home / "bin/pinchoff"
    run(
        sys.executable, "-m", "pip", "--python", python, "install", "--no-index", "--no-deps", wheel
    )
    # Borrow the dependencies. Python does not follow the .pth files of a folder added this way,
    # so the editable install stays out of sight.
    (packages,) = home.glob("lib/python*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    where = "import sys, pinchoff.base.resources as r; print(r.source_dir(), *sys.path, sep='\\n')"
    source, *paths = run(python, "-c", where).splitlines()
    assert Path(source).is_relative_to(home.resolve()) and str(ROOT / "python") not in paths

    tools = json.loads(run(pinchoff, "setup", "--json"))
    assert Path(tools["plugin"]["path"]).is_relative_to(tmp_path / "cache")
    assert run(pinchoff, "demo").count("ngspice agrees with the reference") == 2
    assert (folder / "pinchoff-demo.html").read_text().count("<figure>") == 6
