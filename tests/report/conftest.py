"""A browser, and small measurements, for the tests of the reports."""

import os
import shutil
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd
import pytest
from pinchoff import reference
from pinchoff.base.resources import cache_dir
from pinchoff.toolchain.fetch import Program, fetch_program

BROWSERS = ("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome")
ADVICE = "Install Chromium, and put it on the PATH or name it in PINCHOFF_CHROMIUM."
LAUNCHER = """\
#!/bin/sh
root=$(dirname "$(readlink -f "$0")")
for folder in "$root"/usr/lib/*-linux-* "$root"/usr/lib/*/pulseaudio "$root"/lib/*-linux-*; do
    [ -d "$folder" ] && LD_LIBRARY_PATH="$folder${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
done
export LD_LIBRARY_PATH FONTCONFIG_FILE="$root/fonts.conf"
exec "$root/usr/lib/chromium/chromium-headless-shell" "$@"
"""


def add_launcher(root):
    place = escape(str(cache_dir() / "chromium"))
    fonts = f"<dir>{place}/usr/share/fonts</dir><cachedir>{place}/font-cache</cachedir>"
    (root / "fonts.conf").write_text(f"<fontconfig>{fonts}</fontconfig>\n")
    (root / "chromium").write_text(LAUNCHER)
    (root / "chromium").chmod(0o755)


@pytest.fixture(scope="session")
def chromium():
    """PINCHOFF_CHROMIUM, or one on the PATH, or else Debian's, fetched once into the cache."""
    if chosen := os.environ.get("PINCHOFF_CHROMIUM"):
        return shutil.which(chosen) or pytest.fail(f"PINCHOFF_CHROMIUM: {chosen} is no program")
    if found := next(filter(None, map(shutil.which, BROWSERS)), None):
        return found
    fetched = cache_dir() / "chromium" / "chromium"
    if not fetched.exists():
        packages = ("chromium-headless-shell", "chromium-common", "fonts-dejavu-core")
        fetch_program(Program("Chromium", packages, ADVICE, add_launcher), fetched.parent)
    return fetched


@pytest.fixture(scope="session")
def measure():
    """Return a table of a card's currents times `gain`, at n-channel biases that broadcast."""

    def table(card, name, w, l, vg, vd, *, gain=1.0, outputs=()):
        vg, vd = (card.polarity * volts.ravel() for volts in np.broadcast_arrays(vg, vd))
        where = {"w": w, "l": l, "temp": 27.0, "vg": vg, "vd": vd, "vs": 0.0, "vb": 0.0}
        found = reference.evaluate(card.parameters, **where)
        columns = {output: gain * found[output] for output in ("id", *outputs)}
        return pd.DataFrame({"device": name, **where, **columns})

    return table
