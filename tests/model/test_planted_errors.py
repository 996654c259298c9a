"""`compare` can fail: an error of 1e-4 anywhere in the Verilog-A is caught.

One plugin holds all the errors. The flicker exponent, which no operating-point output depends
on, says which of them is live, so that hundreds cost one compilation.
"""

import json
import re
from pathlib import Path

import pytest
from pinchoff import write_cards
from pinchoff.comparison.agreement import compare_blocks
from pinchoff.models.parameters import output_table
from pinchoff.models.points import Grid
from pinchoff.toolchain.compiler import compile_plugin, source_files

FUNCTION = re.compile(r"analog function \w+ (\w+);.*?endfunction", re.DOTALL)
# Only `.noise`, a message or the search for a solution sees these. Other tests hold them.
NO_OUTPUT = {"shot_source", "shot_gate_source", "gmin", "extrapolation", "limit_step"}
NO_OUTPUT |= {"flows_source", "has_excess_noise", "ln_guess"}  # Also a flag, and a guess.
OF_RF = {"gate_resistance", "substrate_resistance", "rg", "rgcon_i", "rsub_i", "knqs_i"}
ASSIGNMENT = re.compile(r"(?<!real )(?<!integer )\b(\w+)\s+= ([^;\"]+);")


def selector(index):
    return 1.25 + index / 2048


def plant_everywhere():
    """Return the changed files, and the name of each error in the order of its selector."""
    files, names = {}, []
    for name, content in source_files().items():
        path, text = Path(name), re.sub(r"//.*", "", content.decode())
        is_elsewhere = path.stem.startswith("transient_noise")  # tests/noise holds its waveforms.
        functions = list(FUNCTION.finditer(text))

        def plant(match, path=path, functions=functions, is_elsewhere=is_elsewhere):
            target, value = match.groups()
            inside = next((f for f in functions if f.start() < match.start() < f.end()), None)
            if inside:
                # A function's temporaries may be guesses that it corrects; its results may not.
                outputs = " ".join(re.findall(r"\b(?:output|inout) ([^;]+);", inside[0]))
                if target not in (inside[1], *re.findall(r"\w+", outputs)):
                    return match[0]
            if value == "0.0" or target in NO_OUTPUT or is_elsewhere:
                return match[0]
            live = f"abs(ef - {selector(len(names))}) < 1e-4"
            is_rf = path.stem.startswith("rf") or target in OF_RF
            names.append(f"{'rf' if is_rf else path.stem}:{target}")
            return f"{target} = ({value}) * ({live} ? 1.0001 : 1.0);"

        files[name] = ASSIGNMENT.sub(plant, text)
    return files, names


FILES, ERRORS = plant_everywhere()


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("planted")
    for name, text in FILES.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    log = compile_plugin(folder / "planted.osdi", folder)
    assert "Finished" in log and "warning" not in log.lower()
    return folder / "planted.osdi"


def grids():
    """A few points that reach every branch; the first grid catches most errors."""
    layout = {"nf": 3, "m": 2, "sa": 2e-7, "sb": 3e-7, "sd": 2e-7}
    layout |= {"vt0_o": 0.02, "vt0_ot": 0.05, "mu0_ot": 0.2}
    where = {"w": 9e-7, "l": 1.7e-7, "temp": 125, "vg": [-1.2, 0, 0.4, 1.2], "vb": [-1, 0.9]}
    bias = {"vd": [-1.2, 1e-4, 0.3, 1.2], "vs": 0}
    yield from (Grid(layout | {"opstyle": style}, **where, **bias) for style in (0, 1, 2))
    yield Grid(
        layout,
        **where | {"w": 9e-6, "l": 3e-6, "vb": 0, "temp": 300},
        vd=[-0.2, 1e-7, 0.05, 3],
        vs=[0, 2.9],
    )


def test_every_function_and_output_has_a_planted_error():
    source = "".join(text for name, text in FILES.items() if "transient_noise" not in name)
    functions = re.findall(r"^\s*analog\s+function\s+(?:real\s+|integer\s+)?(\w+)", source, re.M)
    assert len(functions) > 20
    assert {*functions, *output_table()} - NO_OUTPUT <= {error.split(":")[1] for error in ERRORS}
    assert {error.split(":")[0] for error in ERRORS} >= {"scaling", "setup", "ekv_core", "rf"}


@pytest.mark.parametrize("file", sorted({error.split(":")[0] for error in ERRORS}))
def test_each_planted_error_is_caught(file, full, planted, rf_error):
    def passes(index):
        card = full.with_parameters(ef=selector(index))
        if file == "rf":
            return rf_error(card, planted) < 1e-6
        return all(compare_blocks(card, [grid], planted)["passed"].all() for grid in grids())

    assert passes(-1), "with no error live, the planted plugin must agree"
    assert [e for i, e in enumerate(ERRORS) if e.startswith(f"{file}:") and passes(i)] == []


def test_the_command_names_the_output_and_exits_1(cli, full, planted, tmp_path):
    write_cards("bad.lib", full.with_parameters(kf=0, ef=selector(ERRORS.index("report:cbd"))))
    done = cli("compare", "bad.lib", "--osdi", planted, "--report", "bad.html")
    assert done.status == 1
    assert "MISMATCH with the reference in 1 of" in done.out
    assert "Worst: cbd" in done.out and re.search(r"cbd +1.0e-04 .* FAIL", done.out)
    assert '<p class="fail">full: MISMATCH' in (tmp_path / "bad.html").read_text()
    done = cli("compare", "bad.lib", "--osdi", planted, "--json")
    result = json.loads(done.out)
    assert (done.status, result["passed"], result["worst"]) == (1, False, "cbd")
