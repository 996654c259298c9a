"""Every parameter arrives and acts, and instance parameters mean what the manual says."""

import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pinchoff import Card, build_plugin, reference
from pinchoff.comparison.agreement import relative_errors, tolerance
from pinchoff.engines import evaluate
from pinchoff.engines.outputs import CAPACITANCES
from pinchoff.models.card_file import model_text
from pinchoff.models.parameters import output_table, parameter_table
from pinchoff.models.points import Points
from pinchoff.ngspice.simulator import simulate
from pinchoff.toolchain.locate import find_program
from pinchoff.toolchain.osdi import loadable
from pytest import approx

TABLE = parameter_table()
BIAS = {"vg": np.array([[-1.2], [0.3], [1.2]]), "vd": np.array([-0.3, 0.05, 1.5]), "vb": -0.1}
DEVICE = {"w": 6e-7, "l": 1.7e-7, "temp": 85.0, "nf": 2.0, "dtemp": 5.0, "dvt": 0.01, "kgain": 1.1}
DEVICE |= {"delvto": 0.02, "factuo": 0.9, "mulu0": 1.05}
LAYOUT = {"nrd": 1.0, "nrs": 2.0, "sa": 4e-7, "sb": 5e-8, "sd": 2e-7}
# Where a fifth more would change nothing.
MOVED = {"type": -1, "opstyle": 1, "lmax": 1.5e-7, "wmax": 2e-7, "tmin": 95, "tmax": 50}
MOVED |= {"sb": 3e-7, "vgsmax": 0.1, "vdsmax": 0.1, "vbsmax": 0.1}
DIFFUSIONS = {"ad": 1e-13, "as": 2e-13, "pd": 1e-6, "ps": 2e-6}
INTENSIVE = {"vth", "vdsat", "ic", "nslope", "gm_id", "gain", "ft", "tdev", "fug", "vdss"}
INTENSIVE |= {"vgs", "vds", "vbs", "vsb", "region", "overload", "rg"}
# These shape only a spectrum, a message, a kit's style or pinchoff_rf; other tests check them.
ELSEWHERE = {
    "ef",
    "soacheck",
    "unfitted",
    *("noisefmax", "noisefmin", "noisescale", "noiseseed", "noisestream"),
    "dvth",
    "kvdss",
    "nvdss",
    "ngcon",
    "rshg",
    "rgint",
    "rgcon",
    "rsub",
    "knqs",
}


def run(lines, commands, vectors):
    deck = "\n".join(["test", *lines, ".options gmin=0 reltol=1e-9 abstol=1e-24 vntol=1e-12"])
    return simulate(deck, commands, vectors, plugins=[build_plugin()]).vectors


@pytest.mark.parametrize(
    "group", dict.fromkeys(TABLE[n].group for n in TABLE if n.split("_")[0] not in ELSEWHERE)
)
def test_every_parameter_moves_an_output_equally_in_both_implementations(group, full, op):
    def both(values):
        axes = {name: values[name] for name in ("w", "l", "temp")} | BIAS | {"vs": 0.0}
        return vars(op(full, **values, **BIAS)), reference.evaluate(values, **axes)

    names = [
        n for n, p in TABLE.items() if p.group == group and "_" not in n and n not in ELSEWHERE
    ]
    base = {
        **full.parameters,
        **DEVICE,
        **LAYOUT,
        **(DIFFUSIONS if "ad" in names else {}),
        "type": 1,
    }
    before, _ = both(base)
    for name in names:
        simulated, exact = both(base | {name: MOVED.get(name) or 1.2 * base[name]})
        change = max(error.max() for error in relative_errors(simulated, before).values())
        assert change > 1e-5, f"{name} is dead"
        errors = relative_errors(simulated, exact)
        assert [k for k in errors if errors[k].max() > tolerance(k)] == [], name


@pytest.mark.from_ngspice(45, "a card's parameters cannot be read back")
def test_the_compiled_model_has_exactly_the_parsed_names():
    lines = ["n1 d d 0 0 nch", "vd d 0 1", ".model nch pinchoff"]
    deck = "\n".join(["test", *lines])
    log = simulate(deck, ["op", "showmod n1 : all", "show n1 : all"], plugins=[build_plugin()]).log
    rows = [line.split() for line in log.splitlines()]
    listed = {row[0] for row in rows if len(row) == 2 and row[1][-1].isdigit()}
    # ngspice prints eleven letters of a name, and adds a few names of its own.
    parsed = {name[:11] for name in (*TABLE, *output_table())}
    assert listed - {"_mfactor", "m", "dt", "device"} == parsed


@pytest.mark.from_ngspice(45, "a card's parameters cannot be read back")
@pytest.mark.parametrize("brackets", [False, True])
def test_every_value_on_a_card_reads_back(full, brackets):
    card = full.with_parameters(type=-1)
    text = model_text(card)
    if brackets:
        text = text.replace("pinchoff\n+ ", "pinchoff (") + ")"
    probes = [f"@full[{name}]" for name in card.parameters]
    deck = "\n".join(["test", text, "n1 d d 0 0 full", "vd d 0 -1"])
    commands = ["op", *(f"let p{i} = {probe}" for i, probe in enumerate(probes))]
    names = [f"p{i}" for i in range(len(probes))]
    found = simulate(deck, commands, names, plugins=[build_plugin()]).vectors
    assert_allclose([found[n][0] for n in names], list(card.parameters.values()), rtol=1e-14)


@pytest.mark.parametrize("sign", [1, -1])
def test_outputs_equal_what_ac_and_noise_give(full, op, sign):
    card = full.with_parameters(type=sign)
    bias = {"vg": [[-1.2], [0.35], [1.2]], "vd": [-0.3, 0.05, 2.0], "vb": -0.4}
    points = {"w": 4e-6, "l": 1.5e-7, "temp": 85} | {k: sign * np.array(v) for k, v in bias.items()}
    out = vars(op(card, nf=2, m=3, **points))
    seen = evaluate(card, Points({"nf": 2, "m": 3}, **points), by=["terminals"])
    for name in ("id", "ig", "ib", "gm", "gds", "gmb", *CAPACITANCES):
        assert_allclose(seen[name], out[name], rtol=1e-6, atol=1e-25, err_msg=name)
    assert_allclose(seen["sid_flicker"], out["sid_flicker"], rtol=1e-5, atol=1e-40)
    assert_allclose(seen["sid_white"], out["sid_thermal"] + out["sid_shot"], rtol=1e-5)
    assert_allclose(out["ft"], np.abs(seen["gm"]) / (2 * np.pi * seen["cgg"]), rtol=1e-6, atol=1e-9)
    assert_allclose(out["gain"], np.abs(seen["gm"] / seen["gds"]), rtol=1e-6, atol=1e-9)
    assert_allclose(out["gm_id"], np.abs(seen["gm"] / seen["id"]), rtol=1e-6, atol=1e-9)


def test_outputs_include_the_multiplier(full, op):
    one, three = (vars(op(full, m=m, **BIAS)) for m in (1, 3))
    for name in one:
        factor = 1 if name in INTENSIVE else 3
        assert_allclose(three[name], factor * one[name], rtol=1e-9, atol=1e-28, err_msg=name)


def test_m_equals_devices_in_parallel_directly_and_through_a_subcircuit(full):
    def measure(*devices):
        lines = [model_text(full), *devices, "vg g 0 0.7 ac 1", "vd d 0 1", "hout out 0 vd 1"]
        lines += [".subckt fet d g s b m=1", "n1 d g s b full m={m}", ".ends"]
        current = run(lines, ["op"], ["vd#branch"])["vd#branch"]
        charging = run(lines, ["ac lin 1 1e6 1e6"], ["vg#branch"])["vg#branch"].imag
        noise = run(lines, ["noise v(out) vg dec 1 1e3 1e9"], None)["onoise_spectrum"]
        return np.concatenate([current, charging, noise])

    parallel = measure(*(f"n{i} d g 0 0 full" for i in range(3)))
    assert_allclose(measure("n1 d g 0 0 full m=3"), parallel, rtol=1e-9)
    assert_allclose(measure("x1 d g 0 0 fet m=3"), parallel, rtol=1e-9)


def test_fingers_are_narrow_devices_in_parallel(channel_only, op):
    card = channel_only.with_parameters(vt0_f=0, mu0_f=0, cfinger=0)
    fingers, copies = vars(op(card, w=2e-6, nf=4, **BIAS)), vars(op(card, w=5e-7, m=4, **BIAS))
    for name in fingers:
        assert_allclose(fingers[name], copies[name], rtol=1e-9, atol=1e-28, err_msg=name)


@pytest.mark.parametrize(("nf", "drains", "sources"), [(1, 1, 1), (2, 1, 2), (3, 2, 2), (4, 2, 3)])
def test_diffusions_that_are_not_given_follow_from_the_fingers(full, op, nf, drains, sources):
    area, perimeter = 3e-7 * 6e-6 / nf, 2 * (3e-7 + 6e-6 / nf)
    sizes = {"ad": drains * area, "as": sources * area}
    sizes |= {"pd": drains * perimeter, "ps": sources * perimeter}
    implied = vars(op(full, w=6e-6, nf=nf, ldiff=3e-7, **BIAS))
    given = vars(op(full, w=6e-6, nf=nf, ldiff=9e-7, **sizes, **BIAS))
    for name in implied:
        assert_allclose(given[name], implied[name], rtol=1e-9, atol=1e-28, err_msg=name)


def test_a_given_zero_removes_a_junction(nmos, op):
    out = op(nmos, ad=0, pd=0, vg=0, vd=0)
    assert abs(out.cdb) < 1e-3 * out.csb


@pytest.mark.parametrize("celsius", [-40, 27, 125])
@pytest.mark.parametrize(
    ("circuit", "card", "instance"),
    [
        (".temp {t}", "", ""),
        (".options temp={t}", "", ""),
        (".temp 50", "", "temp={t}"),
        (".temp 50", "temp={t}", ""),
        (".temp 50", "temp=0", "temp={t}"),
        (".temp 50", "", "dtemp={rise}"),
        (".temp 50", "", "dt={rise}"),
        (".temp 0", "", "temp=50 dtemp={rise}"),
    ],
)
def test_every_route_to_a_temperature_gives_the_same_device(circuit, card, instance, celsius):
    lines = [circuit, f".model nch pinchoff {card}", f"n1 d g 0 0 nch {instance}"]
    lines = [line.format(t=celsius, rise=celsius - 50) for line in lines]
    lines += ["vg g 0 0.2", "vd d 0 1", ".save all @n1[tdev]"]
    found = run(lines, ["op"], ["@n1[tdev]", "vd#branch"])
    expected = reference.evaluate({}, w=1e-6, l=1e-6, temp=celsius, vg=0.2, vd=1, vs=0, vb=0)
    assert found["@n1[tdev]"] == approx(celsius + 273.15, rel=1e-12)
    assert_allclose(-found["vd#branch"], expected["id"], rtol=1e-6)


def test_dvt_shifts_the_gate_voltage(full, op):
    card = full.with_parameters(cov=0, cfringe=0, cfinger=0, cgbo=0, jgate=0, jov=0, gidl=0)
    plain = op(card, **BIAS)
    shifted = op(card, dvt=0.07, **BIAS | {"vg": BIAS["vg"] + 0.07})
    assert_allclose([shifted.id, shifted.qg, shifted.vth - 0.07], [plain.id, plain.qg, plain.vth])


def test_kgain_multiplies_the_channel_current_and_leaves_the_charge(channel_only, op):
    plain, raised = (op(channel_only, kgain=k, **BIAS) for k in (1, 1.3))
    assert_allclose([raised.id, raised.qg], [1.3 * plain.id, plain.qg], rtol=1e-12, atol=1e-100)


@pytest.mark.parametrize(("sign", "style", "rise"), [(1, 2, 1), (-1, 1, 1), (-1, 2, -1)])
def test_delvto_has_the_sign_of_the_kits_model(full, op, sign, style, rise):
    out = op(full, type=sign, opstyle=style, delvto=[0, 0.05], vg=0, vd=0)
    assert np.diff(out.vth) == approx(0.05 * rise)


def test_factuo_leaves_the_critical_field_and_mulu0_the_saturation_velocity(ideal, op):
    card, point = ideal.with_parameters(vsat=1e5, rsd=3e-4), {"l": 1e-7, "vg": 1.2, "vd": [0.1, 1]}
    assert_allclose(op(card, mulu0=2, **point).id, op(card, mu0=0.08, **point).id)
    assert_allclose(op(card, factuo=2, **point).id, op(card, mu0=0.08, vsat=2e5, **point).id)


@pytest.mark.parametrize("flags", [(1, 0), (0, 1)])
def test_a_setting_that_was_not_fitted_stops_the_run_by_name(flags, tmp_path):
    lines = ["refusal", '.model nch pinchoff switches="rfmode"', "vd d 0 1"]
    lines += [f"n{i} d d 0 0 nch unfitted={flag}" for i, flag in enumerate(flags)]
    lines += [".control", "pre_osdi ./model.osdi", "op", "print i(vd)", "quit", ".endc", ".end"]
    (tmp_path / "deck.cir").write_text("\n".join(lines))
    program = find_program()
    (tmp_path / "model.osdi").symlink_to(loadable(build_plugin(), program.version))
    command = [program.path, "-b", "deck.cir"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode >= 0, "ngspice crashed"
    assert f"n{flags.index(1)}: this twin was not fitted for the given rfmode" in done.stdout
    assert "i(vd) =" not in done.stdout


def test_instance_parameters_on_a_card_are_defaults(op):
    values = DIFFUSIONS | {"nf": 2, "dvt": 0.02, "kgain": 0.9, "dtemp": 30}
    on_card = vars(op(Card("a", values), **BIAS))
    on_instance = vars(op(Card("a", dict.fromkeys(["nf", "kgain"], 3)), **values, **BIAS))
    for name in on_card:
        assert_allclose(on_card[name], on_instance[name], rtol=1e-12, err_msg=name)


def test_an_inverter_switches_from_rail_to_rail():
    lines = [".model nch pinchoff", ".model pch pinchoff (type=-1)", "vdd vdd 0 1.2", "vin in 0 0"]
    deck = "\n".join(["inverter", *lines, "nn out in 0 0 nch", "np out in vdd vdd pch"])
    out = simulate(deck, ["dc vin 0 1.25 0.6"], ["out"], plugins=[build_plugin()]).vectors["out"]
    assert_allclose(out, [1.2, 0.6, 0], atol=5e-3)


def test_gmin_stands_beside_each_junction_and_outside_the_outputs():
    lines = [".model nch pinchoff", "n1 d 0 0 0 nch", "vd d 0 1", ".options gmin=1e-6"]
    deck = "\n".join(["gmin", *lines, ".save all @n1[id]"])
    found = simulate(deck, ["op"], ["vd#branch", "@n1[id]"], plugins=[build_plugin()]).vectors
    assert -found["vd#branch"] - found["@n1[id]"] == approx(1e-6, rel=1e-6)
