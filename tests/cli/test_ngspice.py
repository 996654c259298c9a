import subprocess
import sys

import pytest
from pinchoff.ngspice.pool import find_library
from pinchoff.ngspice.program import run_deck
from pinchoff.toolchain.locate import fetched_dir, find_program

# A `poly` source needs a code model.
DECK = "*\nv1 a 0 3\ne1 b 0 poly(1) a 0 1 0 2\n.control\nop\nprint v(b)\n{}\n.endc\n.end\n"


def pinchoff(*arguments, folder):
    command = [sys.executable, "-m", "pinchoff", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)


def test_ngspice_gets_its_arguments_and_gives_its_status(tmp_path):
    (tmp_path / "a deck.cir").write_text(DECK.format("quit 3"))
    done = pinchoff("ngspice", "-n", "-b", "a deck.cir", folder=tmp_path)
    assert done.returncode == 3 and "v(b) = 1.9" in done.stdout


def test_a_deck_may_end_in_exit(tmp_path):
    (tmp_path / "deck.cir").write_text(DECK.format("exit"))
    assert "v(b) = 1.9" in run_deck(tmp_path / "deck.cir").log


def test_a_fetched_ngspice_works_in_any_home_folder(tmp_path, monkeypatch):
    unpacked, cache = fetched_dir(), fetched_dir().parent
    if not all(tool.path.is_relative_to(unpacked) for tool in (find_program(), find_library())):
        pytest.skip("this ngspice is the system's own")
    monkeypatch.setenv("HOME", str(tmp_path / "Zoë O'Neil"))
    for setting in ("PINCHOFF_CACHE", "XDG_CACHE_HOME", "PINCHOFF_NGSPICE", "PINCHOFF_LIBNGSPICE"):
        monkeypatch.delenv(setting, raising=False)
    fetched_dir().mkdir(parents=True)
    for part in [*unpacked.glob("usr"), *unpacked.glob("lib")]:
        (fetched_dir() / part.name).symlink_to(part)
    (fetched_dir().parent / "plugins").symlink_to(cache / "plugins")  # Saves a compilation.

    assert pinchoff("setup", folder=tmp_path).stdout.count("O'Neil") == 3
    assert pinchoff("build", "-o", "p.osdi", folder=tmp_path).returncode == 0
    (tmp_path / "deck.cir").write_text(DECK.format("pre_osdi ./p.osdi\nexit 3"))
    done = pinchoff("ngspice", "-n", "-b", "deck.cir", folder=tmp_path)
    assert (done.returncode, done.stderr) == (3, "") and "v(b) = 1.9" in done.stdout
