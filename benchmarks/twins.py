"""Each installed kit's CPU time over its twin's, in the ngspice program, loading included.

The twin is loaded whole, as users have it. For the adder and the ring, the kit is cut down to the
devices in use, which favours it. Kits are looked for under $PDK_ROOT. A mismatch campaign on each
kit and its twin is in campaign_twins.py.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from pinchoff import InputError, twin
from pinchoff.models.deck import Condition, read_deck
from pinchoff.models.kit import Kit, Transistor, find_kit, kit_plugins, read_kit
from pinchoff.ngspice.program import run_program

ADDER_TARGETS = {"sg13g2": 6.0, "sky130": 5.0, "gf180": 2.0}
LOADING_TARGETS = {"sky130": 10.0}  # for one transistor, through the whole library
BITS, STAGES = 32, 31
# What the adder sums, one pair after another. The carry of the second runs through every bit.
OPERANDS = (
    (0xFFFFFFFF, 0x00000000),
    (0xFFFFFFFF, 0x00000001),
    (0x9E3779B9, 0x7F4A7C15),
    (0x243F6A88, 0xB7E15162),
    (0x6A09E667, 0xBB67AE85),
)
# A full adder of nine NAND gates, as the output and the two inputs of each.
FULL_ADDER = "p a b, q a p, r b p, half q r, t half in, u half t, v in t, sum u v, out p t"
TIMEOUT = 1800.0


def pair(kit: Kit) -> tuple[Transistor, Transistor]:
    devices = kit.devices.values()
    return next(d for d in devices if d.polarity > 0), next(d for d in devices if d.polarity < 0)


def placed(device: Transistor, name: str, nodes: str, squares: float, lengths: float = 1) -> str:
    l = lengths * device.info.valid["l"][0]
    template = device.placement.template.replace("{model}", device.models[0])
    return replace(device.placement, template=template).line(
        name, nodes.split(), squares * l, l, {}
    )


def one_transistor(kit: Kit) -> list[str]:
    return [placed(pair(kit)[0], "1", "vdd vdd 0 0", 5), ".control", "op", "print i(vdd)"]


def ring(kit: Kit) -> list[str]:
    n, p = pair(kit)
    supply, tick = n.info.supply or 0, n.info.valid["l"][0] / 130  # some twenty gate delays
    lines = []
    for k in range(STAGES):
        nodes = f"n{(k + 1) % STAGES} n{k}"
        lines += [placed(n, f"n{k}", f"{nodes} 0 0", 5), placed(p, f"p{k}", f"{nodes} vdd vdd", 9)]
        lines.append(f".ic v(n{k})={supply * (k % 2)}")
    edge = f"v(n5) val={supply / 2}"
    period = f"meas tran period trig {edge} rise=1 targ {edge} rise=2"
    return [*lines, ".control", "save v(n5)", f"tran {tick / 200} {12 * tick}", period]


def adder(kit: Kit) -> list[str]:
    """A ripple-carry adder of 1,152 transistors."""
    n, p = pair(kit)
    supply, period = n.info.supply or 0, n.info.valid["l"][0] / 26  # some hundred gate delays
    lines = [".subckt nand y a b vdd", "cy y 0 1f"]
    lines += [placed(n, "na", "y a s 0", 6), placed(n, "nb", "s b 0 0", 6)]
    lines += [placed(p, f"p{gate}", f"y {gate} vdd vdd", 8) for gate in "ab"]
    lines += [".ends", ".subckt full a b in sum out vdd"]
    lines += [f"x{k} {nodes} vdd nand" for k, nodes in enumerate(FULL_ADDER.split(", "))]
    lines += [".ends", "vcarry c0 0 0"]
    for bit in range(BITS):
        lines.append(f"xbit{bit} a{bit} b{bit} c{bit} s{bit} c{bit + 1} vdd full")
        for port, words in zip("ab", zip(*OPERANDS, strict=True), strict=True):
            levels = [supply * (word >> bit & 1) for word in words]
            edges = (
                f"{(k + 0.02) * period:g} {levels[k]} {(k + 0.03) * period:g} {levels[k + 1]}"
                for k in range(len(levels) - 1)
            )
            lines.append(f"v{port}{bit} {port}{bit} 0 pwl 0 {levels[0]} {' '.join(edges)}")
    run = f"tran {period / 250} {(len(OPERANDS) - 1) * period}"
    return [*lines, ".control", "save i(vdd)", run, "meas tran charge integ i(vdd)"]


def netlist(kit: Kit, folder: Path, body: list[str]) -> str:
    device = pair(kit)[0]
    lines = ["* benchmark", *(f".include {folder / name}" for name in device.include)]
    lines += [f".lib {folder / device.library} {kit.corners['tt']}"]
    lines += [f".option {option}" for option in kit.options]
    return "\n".join([*lines, f"vdd vdd 0 {device.info.supply}", *body, "quit\n.endc\n.end\n"])


def timed(kit: Kit, text: str, plugins: list[Path], repeats: int) -> tuple[float, float]:
    """Return the least CPU time, and the one result of the run."""
    startup = [f"set {setting}" for setting in kit.startup]
    runs = [run_program(text, plugins, TIMEOUT, startup) for _ in range(repeats)]
    if runs[0].fault or not runs[0].values:
        sys.exit(f"a run on {kit.name} gave no result: {runs[0].fault}")
    return min(run.seconds for run in runs), next(iter(runs[0].values.values()))


def measure(kit: Kit, installed: Path, scratch: Path) -> bool:
    made, met = twin(kit.name, scratch / kit.name), True
    jobs = (
        (f"adder of {BITS} bits", adder, 1, ADDER_TARGETS[kit.name]),
        (f"ring of {STAGES}", ring, 3, 0.0),
        ("one transistor", one_transistor, 1, LOADING_TARGETS.get(kit.name, 0.0)),
    )
    for label, circuit, repeats, target in jobs:
        (scratch / "kit.cir").write_text(text := netlist(kit, installed, circuit(kit)))
        deck = read_deck(scratch / "kit.cir", kit, [installed], spiceinit=False)
        text = text if circuit is one_transistor else deck.text(Condition(), deck.script.commands)
        slow, theirs = timed(kit, text, deck.compiled_plugins(), repeats)
        fast, ours = timed(kit, netlist(kit, made.folder, circuit(kit)), [made.plugin], repeats)
        row = f"{kit.name:<8}{label:<18}{slow:8.2f} s{fast:8.2f} s{slow / fast:9.1f}"
        aim = f"  (target {target:g})" if target else ""
        print(f"{row}{ours / theirs - 1:+9.1%}{aim}", flush=True)
        met &= slow / fast >= target
    return met


def main() -> int:
    print(f"{'':<26}{'kit':>10}{'twin':>10}{'speed-up':>9}{'error':>9}")
    met = True
    for kit in map(read_kit, sys.argv[1:] or ADDER_TARGETS):
        try:
            kit_plugins(kit, installed := find_kit(kit))
        except InputError as error:
            print(f"{kit.name:<8}not measured: {error}")
            continue
        with tempfile.TemporaryDirectory() as scratch:
            met &= measure(kit, installed, Path(scratch))
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
