"""What Python reads from the declarations in the Verilog-A."""

import shutil

import pytest
from pinchoff import InputError
from pinchoff.base.resources import source_dir
from pinchoff.models import parameters
from pinchoff.models.parameters import EFFECTS, Range, parameter_table, search_ranges

SHIPPED = parameter_table()
NEW = """// == Ballistic limit ==
(* desc="A length; in metres", units="m", off="0", scaling="factor", shapes="temperature",
   weights="t=0.5", search="1e-10:1e-7 factor=3" *)
parameter real lballistic = 0.0 from [0:1e-5];
/* (* desc="Left out" *)
parameter real lold = 0.0 from [0:1]; */
"""


@pytest.fixture
def declared(tmp_path, monkeypatch):
    """`declared(text)`: the parameters of a copy of the model that has one more effect's file."""
    copy = shutil.copytree(source_dir(), tmp_path / "va")
    monkeypatch.setattr(parameters, "source_dir", lambda: copy)
    monkeypatch.setattr(parameters, "_quantities", parameters._quantities.__wrapped__)

    def read(text):
        (copy / "effects/new.vams").write_bytes(text.encode())
        return parameter_table.__wrapped__()

    return read


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_a_new_file_brings_its_parameters_weights_and_range(declared, ending):
    table = declared(NEW.replace("\n", ending))
    added = {name: p.default for name, p in table.items() if name not in SHIPPED}
    assert added == {"lballistic": 0, "lballistic_t": 0.5, "lballistic_tt": 0, "lballistic_o": 0}
    assert (table["lballistic"].group, table["lballistic"].off) == ("Ballistic limit", 0)
    assert table["lballistic_o"].is_instance and not table["lballistic_t"].is_instance
    assert search_ranges("current")["lballistic"] == Range(1e-10, 1e-7, factor=3)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        (" from [0:1e-5]", "", "new.vams, line 2: not a declaration"),
        ("lballistic", "l_ballistic", "new.vams, line 2: not a declaration"),
        ("factor=3", "by 3", "new.vams: write the search of lballistic as"),
        ('"temperature"', '"heat"', 'new.vams: lballistic cannot have shapes="heat"'),
        ('"factor"', '"times"', 'new.vams: lballistic cannot have scaling="times"'),
    ],
)
def test_a_declaration_that_is_not_understood_is_refused(declared, right, wrong, message):
    with pytest.raises(InputError, match=message):
        declared(NEW.replace(right, wrong))


def test_an_effect_is_turned_off_together_with_its_corrections():
    assert EFFECTS["DIBL"] == {"dibl": 0, "dibltail": 0, "dweak": 0, "rolloff": 0}
    assert EFFECTS["Slope degradation"] == {"nweak": 1, "nstrong": 1, "kdeep": 0, "koff": 0}
