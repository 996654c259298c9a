"""Where the model's source, the shipped cards and the user's cache are."""

import os
from pathlib import Path

from pinchoff.base.errors import InputError
from pinchoff.base.files import read_text, write_text

_PACKAGE = Path(__file__).resolve().parents[1]


def _shipped(in_wheel: str, in_checkout: str) -> Path:
    # A wheel carries copies inside the package; an editable install sees only the checkout.
    copy = _PACKAGE / in_wheel
    return copy if copy.is_dir() else _PACKAGE.parents[1] / in_checkout


def source_dir() -> Path:
    """Return the folder of the Verilog-A source."""
    return _shipped("va", "va")


def cards_dir() -> Path:
    """Return the folder of the shipped model cards."""
    return _shipped("cards", "netlists/cards")


def xschem_dir() -> Path:
    """Return the folder of the xschem symbols and their example."""
    return _shipped("xschem", "netlists/xschem")


def twins_dir() -> Path:
    """Return the folder of the shipped twins' cards."""
    return _shipped("twin_cards", "netlists/twins")


def copy_cards(folder: Path, *, with_xschem: bool = False) -> list[Path]:
    """Copy the shipped cards and drop-in libraries, and return the copies. No edit is lost."""
    sources = sorted(path for path in cards_dir().iterdir() if path.suffix in (".lib", ".inc"))
    if with_xschem:
        patterns = ("*.sym", "*.sch", "*.tcl", "xschemrc")
        sources += sorted(path for pattern in patterns for path in xschem_dir().glob(pattern))
    texts = {folder.absolute() / path.name: read_text(path) for path in sources}
    for copy, text in texts.items():
        if copy.exists() and read_text(copy) != text:
            raise InputError(f"{copy} differs from the shipped file; move or delete it first")
    for copy, text in texts.items():
        if not copy.exists():
            write_text(copy, text)
    return list(texts)


def cache_dir() -> Path:
    """Return the folder for compiled plugins and fetched tools. It may not exist yet."""
    if chosen := os.environ.get("PINCHOFF_CACHE"):
        return Path(chosen).expanduser().absolute()
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return (base if base.is_absolute() else Path.home() / ".cache") / "pinchoff"
