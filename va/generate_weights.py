"""Write weights.vams and weighting.vams: a weight for every scaled quantity and every shape."""

import textwrap
from collections.abc import Iterator, Mapping

from pinchoff.base.files import write_text
from pinchoff.base.resources import source_dir
from pinchoff.models.parameters import declarations

LETTERS = {
    "l": "1/L",
    "s": "short-channel",
    "p": "pocket",
    "x": "ln L",
    "w": "edge",
    "n": "narrow-width",
    "y": "ln W",
    "t": "temperature",
    "f": "finger",
    "a": "stress",
}
USUAL = "l s p x w n y lw ln ll xx ww yy ly sw sn xw xy t lt xt wt tt f"
SHAPES = {"": USUAL, "stress": f"{USUAL} a la wa", "temperature": "t tt"}
DEFAULTS = {
    "vt0_t": -0.2,
    "dibltail_x": 0.5,
    "kpocket_x": 0.6,
    "mu0_t": -1.3,
    "nsat_x": -0.25,
    "lambda_x": 0.5,
    "clm_x": 0.75,
}
HEADER = "// Written by generate_weights.py from parameters.vams. Do not edit."


def generated() -> dict[str, str]:
    """Return the text of each file by its name."""
    scaled = {m["name"]: notes for m, notes, _ in declarations("parameters.vams")}
    scaled = {name: notes for name, notes in scaled.items() if "scaling" in notes}
    variables = _wrapped(f"real {', '.join(f'my_{name}' for name in scaled)};")
    files = {
        "weights.vams": [line for item in scaled.items() for line in _declared(*item)],
        "quantities.vams": [variables],
        "weighting.vams": [_weighted(*item) for item in scaled.items()],
    }
    return {name: "\n".join([HEADER, *lines, ""]) for name, lines in files.items()}


def _declared(quantity: str, notes: Mapping[str, str]) -> Iterator[str]:
    yield f"\n// == {quantity} =="
    unit = notes["units"] if notes["scaling"] == "term" else ""
    for shape in SHAPES[notes.get("shapes", "")].split():
        name, words = f"{quantity}_{shape}", " times ".join(LETTERS[letter] for letter in shape)
        yield (
            f'(* desc="{quantity}: {words} term", units="{unit}" *) '
            f"parameter real {name} = {DEFAULTS.get(name, 0.0)};"
        )


def _weighted(quantity: str, notes: Mapping[str, str]) -> str:
    is_term = notes["scaling"] == "term"
    total = " + ".join(
        f"{quantity}_{shape}*{'linear' if is_term and 't' in shape else 'by'}_{shape}"
        for shape in SHAPES[notes.get("shapes", "")].split()
    )
    return _wrapped(f"my_{quantity} = {quantity} {f'+ {total}' if is_term else f'* exp({total})'};")


def _wrapped(statement: str) -> str:
    return textwrap.fill(statement, 100, subsequent_indent="    ")


if __name__ == "__main__":
    for file, text in generated().items():
        write_text(source_dir() / file, text)
