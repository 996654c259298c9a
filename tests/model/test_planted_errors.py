"""`compare` can fail: an error of 1e-4 anywhere in the Verilog-A is caught.

One plugin holds all the errors. The flicker exponent, which no operating-point output depends
on, says which of them is live, so that hundreds cost one compilation.
"""

import json
import re

import pytest
from pinchoff import write_cards
from pinchoff.base.resources import source_dir
from pinchoff.comparison.agreement import Block, compare_blocks, standard_blocks
from pinchoff.models.parameters import output_table
from pinchoff.models.points import Grid
from pinchoff.toolchain.compiler import compile_plugin

FUNCTION = re.compile(r"analog function \w+ (\w+);.*?endfunction", re.DOTALL)
NO_OUTPUT = {"shot_source"}  # Only `.noise` sees it, in test_noise.py.
ASSIGNMENT = re.compile(r"\b(\w+) = ([^;]+);")


def selector(index):
    return 1.25 + index / 2048


def plant_everywhere():
    """Return the changed files, and the name of each error in the order of its selector."""
    files, names = {}, []
    for path in sorted(source_dir().glob("*.va*")):
        text = re.sub(r"//.*", "", path.read_text())
        functions = list(FUNCTION.finditer(text))

        def plant(match, path=path, functions=functions):
            target, value = match.groups()
            inside = next((f for f in functions if f.start() < match.start() < f.end()), None)
            if inside:
                # A function's temporaries may be guesses that it corrects; its results may not.
                outputs = " ".join(re.findall(r"\b(?:output|inout) ([^;]+);", inside[0]))
                if target not in (inside[1], *re.findall(r"\w+", outputs)):
                    return match[0]
            # A Newton step that was held back is never the last, so it cannot reach a result.
            held_back = match.string[match.end() :].lstrip().startswith("$discontinuity")
            if held_back or value == "0.0" or target in NO_OUTPUT or path.stem == "parameters":
                return match[0]
            live = f"abs(ef - {selector(len(names))}) < 1e-4"
            names.append(f"{path.stem}:{target}")
            return f"{target} = ({value}) * ({live} ? 1.0001 : 1.0);"

        files[path.name] = ASSIGNMENT.sub(plant, text)
    return files, names


FILES, ERRORS = plant_everywhere()


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("planted")
    for name, text in FILES.items():
        (folder / name).write_text(text)
    compile_plugin(folder / "planted.osdi", folder)
    return folder / "planted.osdi"


@pytest.fixture(scope="module")
def sample(full):
    """A few of the points of `compare`: what these catch, it catches."""
    blocks = []
    for block in standard_blocks(full):
        if block.instance["m"] > 1:
            axes = block.grid.axes
            thin = {"temp": axes["temp"][-1:], "vg": axes["vg"][::8], "vb": axes["vb"][::3]}
            blocks.append(Block(Grid(**{**axes, **thin}), block.instance))
    return blocks


def test_every_function_and_output_has_a_planted_error():
    source = "".join(path.read_text() for path in source_dir().glob("*.va*"))
    functions = re.findall(r"^\s*analog\s+function\s+(?:real\s+|integer\s+)?(\w+)", source, re.M)
    assert len(functions) > 20
    assert {*functions, *output_table()} <= {error.split(":")[1] for error in ERRORS}
    assert {error.split(":")[0] for error in ERRORS} >= {"scaling", "setup", "pinchoff", "report"}


@pytest.mark.parametrize("file", sorted({error.split(":")[0] for error in ERRORS}))
def test_each_planted_error_is_caught(file, full, planted, sample):
    def passes(index):
        card = full.with_parameters(ef=selector(index))
        return all(compare_blocks(card, [block], planted)["passed"].all() for block in sample)

    assert passes(-1), "with no error live, the planted plugin must agree"
    assert [e for i, e in enumerate(ERRORS) if e.startswith(f"{file}:") and passes(i)] == []


def test_the_command_names_the_output_and_exits_1(cli, full, planted, tmp_path):
    write_cards("bad.lib", full.with_parameters(ef=selector(ERRORS.index("report:cbd"))))
    done = cli("compare", "bad.lib", "--osdi", planted, "--report", "bad.html")
    assert done.status == 1
    assert "MISMATCH with the reference in 1 of" in done.out
    assert re.search(r"Worst: cbd, off by 1.0e-04 .*\n +at w=\S+ l=\S+ nf=", done.out)
    assert '<p class="fail">full: MISMATCH' in (tmp_path / "bad.html").read_text()
    done = cli("compare", "bad.lib", "--osdi", planted, "--json")
    result = json.loads(done.out)
    assert (done.status, result["passed"], result["worst"]) == (1, False, "cbd")
