"""Requests and files past a limit, or built to stall a parser, and a kill during a simulation."""

import resource
import subprocess
import sys
import threading
import time
from contextlib import suppress
from signal import SIGINT, pthread_kill

import pinchoff
import psutil
import pytest
from pinchoff.models.points import parse_axis

FOREIGN = ["--instance", "M1 {d} {g} {s} {b} n w={w} l={l}", "--include"]
HUGE = ["--w", "1u:2u:1p", "--l", "1u:2u:1p"]
REFUSALS = [
    (["sweep", "n.lib", "--vg", "0:1:1e-12"], "limit of 1,000,001"),
    (["sweep", "n.lib", *HUGE], "limit of 100,000,000"),
    (["table", "n.lib", "--vgs", "0:1:1u", "--vds", "0:1:1u", "-o", "t.nc"], "table's limit"),
    (["fit", *FOREIGN, "n.lib", *HUGE, "-o", "f.lib"], "at most 200"),
    (["baseline", "n.lib", *HUGE, "-o", "b"], "limit of 5,000"),
    (["baseline", "n.lib", "--suite", "suite.toml", "-o", "b"], "limit of 1,000,000"),
    (["campaign", "campaign.toml", "-o", "c.nc"], "ask for fewer"),
    (["campaign", "deep.toml", "-o", "c.nc"], "more than 100 parts"),
    (["sweep", "/dev/zero"], "limit of 1 MiB"),
    (["sweep", *FOREIGN, "/dev/zero"], "not a regular file"),
    (["compare", "n.lib", "--data", "/dev/zero"], "limit of 64 MiB"),
]
# One interpreter runs them all, since starting it costs more than any refusal.
RUNNER = """
import sys
from typer.testing import CliRunner
from pinchoff.cli import app
for words, message in eval(sys.argv[1]):
    done = CliRunner().invoke(app, words)
    assert done.exit_code == 2 and message in done.stderr, (words, done.stderr)
"""


def test_requests_past_a_limit_are_refused_in_little_memory(tmp_path, nmos, monkeypatch):
    pinchoff.write_cards(tmp_path / "n.lib", nmos)
    sizes = 'w = "1u:2u:1p"\nl = "1u:2u:1p"\n'
    (tmp_path / "campaign.toml").write_text(f'format = 1\ncards = "n.lib"\n{sizes}')
    (tmp_path / "deep.toml").write_text("a." * 400_000 + "a = 1\n")
    sweep = '[[sweep]]\nname = "s{}"\noutputs = "id"\nvg = "0:1:1u"\nvd = 1\n'
    (tmp_path / "suite.toml").write_text("".join(map(sweep.format, range(100))))
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    done = subprocess.run(
        [sys.executable, "-c", RUNNER, repr(REFUSALS)],
        cwd=tmp_path,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30)),
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "value",
    ["0x" + "f" * 5000, "9" * 5000, "[" * 5000, '"\\u0000"', '"~no_such_user/x"', f'"{"a" * 300}"'],
    ids=["hexadecimal", "decimal", "nested", "null", "home", "long name"],
)
def test_absurd_toml_values_get_a_message(tmp_path, value):
    path = tmp_path / "file"
    path.write_text(f"*| supply = {value}\n.model a pinchoff\n")
    with pytest.raises(pinchoff.InputError, match="file, line 2"):
        pinchoff.load_card(path)
    path.write_text(f"format = 1\ncards = {value}\n")
    with pytest.raises(pinchoff.InputError, match="file"):
        pinchoff.campaign(path)


def test_a_line_of_open_braces_is_read_in_one_pass(tmp_path):
    (tmp_path / "card").write_text(".model a pinchoff " + "{ " * 100_000)
    with pytest.raises(pinchoff.InputError, match="not a parameter name"):
        pinchoff.load_card(tmp_path / "card")


@pytest.mark.parametrize("text", ["80F", "77K:300:10", "0.3m", "0:100f:10"])
def test_a_temperature_takes_no_other_scale(text):
    with pytest.raises(pinchoff.InputError, match="in Celsius"):
        parse_axis(text, "temp")


def test_a_temperature_may_be_in_kelvin():
    assert parse_axis("77K,27C,300 k,4.2K", "temp").tolist() == [-196.15, 27, 26.85, -268.95]
    assert parse_axis("100K:300K:100", "temp").tolist() == [-173.15, -73.15, 26.85]


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_interrupt_ends_the_simulations_of_a_baseline(tmp_path, jobs):
    endless = "v1 a 0 sin(0 1 1g)\nr1 a 0 1k\n.tran 1p 1 0.999999\n.meas tran x max v(a)\n"
    (tmp_path / "slow.cir").write_text(f"slow\n{endless}.end\n")
    (tmp_path / "slower.cir").write_text(f"slower\n{endless}.end\n")
    (tmp_path / "suite.toml").write_text('[[circuit]]\nfile = "slow*.cir"\ntimeout = 60\n')
    running = []

    def interrupt():
        while not running:
            time.sleep(0.05)
            for child in psutil.Process().children(True):
                with suppress(psutil.Error):  # An earlier test may have left a zombie.
                    running.extend([child] * ("-b" in child.cmdline()))
        pthread_kill(threading.main_thread().ident, SIGINT)

    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        pinchoff.baseline(None, tmp_path / "baseline", suite=tmp_path / "suite.toml", jobs=jobs)
    with suppress(psutil.NoSuchProcess):
        for _ in range(200):
            if running[0].status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.05)
        assert running[0].status() == psutil.STATUS_ZOMBIE
