"""Each installed kit's CPU time over its twin's, in the ngspice program, loading included.

The twin is loaded whole, as users have it. For the ring and the samples, the kit is cut down to
the devices in use, which favours it. Kits are looked for under $PDK_ROOT.
"""

import resource
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from pinchoff import InputError, twin
from pinchoff.models.deck import Condition, read_deck
from pinchoff.models.kit import find_kit, kit_plugins, kit_section
from pinchoff.models.kit_file import Kit, Transistor, read_kit
from pinchoff.ngspice.readings import read_log
from pinchoff.ngspice.scripts import program_log

# The least speed-up of the ring, and of one transistor through the whole library.
TARGETS = {"sg13g2": (5.0, 0.0), "gf180": (1.3, 0.0), "sky130": (2.5, 10.0)}
STAGES, SAMPLES = 31, 200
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


def samples(kit: Kit) -> list[str]:
    """The offset of a five-transistor amplifier, drawn again and again."""
    n, p = pair(kit)
    lines = ["ib vdd b 10u", f"vi in 0 {0.6 * (n.info.supply or 0)}"]
    for k, nodes in enumerate(("b b 0", "t b 0", "x in t", "out out t")):
        lines.append(placed(n, f"n{k}", f"{nodes} 0", 10, 4))
    lines += [placed(p, f"p{k}", f"{d} x vdd vdd", 10, 4) for k, d in enumerate(("x", "out"))]
    return [*lines, ".control", f"repeat {SAMPLES}", "reset", "op", "end", "print v(out)-v(in)"]


def netlist(kit: Kit, folder: Path, body: list[str], statistics: list[str]) -> str:
    device, (section, switches) = pair(kit)[0], kit_section(kit, "tt", statistics)
    lines = ["* benchmark", *(f".include {folder / name}" for name in device.include)]
    lines += [f".lib {folder / device.library} {section}", f"vdd vdd 0 {device.info.supply}"]
    lines += [f".option {option}" for option in kit.options]
    lines += [f".param {name}={value}" for name, value in switches.items()]
    return "\n".join([*lines, *body, "quit", ".endc", ".end", ""])


def seconds(kit: Kit, text: str, plugins: list[Path], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        log, _ = program_log(text, plugins, TIMEOUT, [f"set {one}" for one in kit.startup])
        times.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
        if not (found := read_log(log)).values:
            sys.exit(f"a run on {kit.name} gave no result: {found.fault}")
    return float(min(times))


def measure(kit: Kit, installed: Path, scratch: Path) -> bool:
    made, met = twin(kit.name, scratch / kit.name), True
    jobs = (
        ("one transistor", one_transistor, [], TARGETS[kit.name][1]),
        (f"ring of {STAGES}", ring, [], TARGETS[kit.name][0]),
        (f"{SAMPLES} samples", samples, ["mismatch"], 0.0),
    )
    for label, circuit, statistics, target in jobs:
        (scratch / "kit.cir").write_text(text := netlist(kit, installed, circuit(kit), statistics))
        deck, whole = read_deck(scratch / "kit.cir", kit, [installed]), circuit is one_transistor
        text = text if whole else deck.text(Condition(), deck.script.commands)
        repeats = 3 if circuit is ring else 1
        slow = seconds(kit, text, deck.compiled_plugins(), repeats)
        ours = netlist(kit, made.folder, circuit(kit), statistics)
        fast = seconds(kit, ours, [made.plugin], repeats)
        aim = f"  (target {target:g})" * bool(target)
        print(
            f"{kit.name:<8}{label:<16}{slow:8.2f} s{fast:8.2f} s{slow / fast:9.1f}{aim}", flush=True
        )
        met &= slow / fast >= target
    return met


def main() -> int:
    print(f"{'':<24}{'kit':>10}{'twin':>10}{'speed-up':>9}")
    met = True
    for kit in map(read_kit, sys.argv[1:] or TARGETS):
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
