"""A card of the first release keeps its currents and noise.

results.csv holds what that release's plugin gave for cards.lib and for a card of defaults, inside
and outside their ranges. Never edit either file.
"""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pinchoff import Card, load_card

FOLDER = Path(__file__).with_name("first_release")
ROWS = np.genfromtxt(FOLDER / "results.csv", delimiter=",", names=True, dtype=None)
INPUTS, OUTPUTS = ROWS.dtype.names[1:8], ROWS.dtype.names[8:]


@pytest.mark.parametrize("name", sorted(set(ROWS["card"].tolist())))
def test_currents_and_noise_are_kept(name, op):
    card = Card(name) if name == "default" else load_card(f"{FOLDER / 'cards.lib'}:{name}")
    rows = ROWS[ROWS["card"] == name]
    out = vars(op(card, **{key: rows[key] for key in INPUTS}))
    for key in OUTPUTS:
        assert_allclose(out[key], rows[key], rtol=1e-6, atol=1e-100, err_msg=key)
    assert not out["ig"].any()
