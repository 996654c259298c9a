"""The model files of a twin: entry files named like the kit's, and the parts that they load."""

import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from pinchoff.base.files import read_text
from pinchoff.base.resources import cards_dir
from pinchoff.models.card import Card
from pinchoff.models.kit import Kit, Transistor
from pinchoff.models.spice_text import numbered, spice_number
from pinchoff.models.transient_noise import DRAWN_STREAM
from pinchoff.models.twin import SHAPES, DrawEffect, TwinCards
from pinchoff.models.twin_bins import LEAST_FACTOR, LINEAR, Bins
from pinchoff.twins.interface import Interface, LibrarySection, Subcircuit
from pinchoff.twins.passthrough import Parts, Passthrough, without_subcircuits

PARTS = "parts"
_SETTINGS = """* Without this, ngspice's default solver finds no operating point for a long ring.
.option pivrel=0.5
"""
# ngspice runs a pre_ command before it loads the circuit, and the others after. In between, each
# transistor raises a flag: 1 if its total width lies in another bin than a finger, or 2 if it has a
# setting that was not fitted.
_CONTROL = """.control
pre_if $?pinchoff_plot = 0
pre_echo "{notice}"
pre_end
pre_set pinchoff_plot = $curplot
pre_let pinchoff_flags = 0*vector(3)
if pinchoff_flags[2]
echo "error: this twin was not fitted for the given {switches}. use the default, or the kit itself."
if $?batchmode
quit 1
end
end
{wnflag}.endc
"""
# A parameter cannot see an option. So these commands work out how ngspice chooses bins, by its own
# rule, and load the circuit again if that is by the width of a finger.
_FOLLOW_WNFLAG = """set pinchoff_wnflag = 0
if $?wnflag
set pinchoff_wnflag = $wnflag
else
if $?ngbehavior
foreach pinchoff_mode hs spe
strstr pinchoff_found $ngbehavior $pinchoff_mode
if $pinchoff_found ge 0
set pinchoff_wnflag = 1
end
end
end
end
if $pinchoff_wnflag & pinchoff_flags[1]
strcmp pinchoff_found $curplot $pinchoff_plot
if $pinchoff_found ne 0
echo "error: the results above ignore wnflag. put the .lib line before the .control block."
if $?batchmode
quit 1
end
end
let pinchoff_flags[1] = 0
alterparam pinchoff_wnflag=1
reset
end
"""
_NOISE = {name: name for name in ("noisefmax", "noisefmin", "noisescale", "noiseseed")}
# With no spread ngspice makes no draw, so the mismatch of a quiet run is not disturbed.
_NOISE_STREAM = f".param twin_noise_stream={{{DRAWN_STREAM}}}"
_UNIT_DRAWS = {"gauss": "agauss(0,1,1)", "unif": "aunif(0,sqrt(3))", "limit": "limit(0,1)"}

_Scaled = list[tuple[str, DrawEffect]]  # each with the expression that switches it on


@dataclass(frozen=True)
class TwinLibrary:
    """All that the files are made from. `installed` is the folder of the kit's models, if any."""

    kit: Kit
    interface: Interface
    cards: TwinCards
    statistics: Sequence[DrawEffect]
    installed: Path | None

    @property
    def entries(self) -> dict[str, list[Transistor]]:
        """The files that users name, with the devices of each."""
        found: dict[str, list[Transistor]] = {}
        for device in self.kit.devices.values():
            found.setdefault(device.library or device.include[-1], []).append(device)
        return found

    def files(self, *, control: bool = True) -> dict[str, str]:
        """Return every file's text, by its path within the twin's folder.

        Without `control`, they hold no commands. The caller then gives the notice, and sets the
        parameter pinchoff_wnflag to 1 if ngspice chooses bins by the width of a finger.
        """
        parts = Parts()
        found = dict(self._companions(parts))
        for entry, devices in self.entries.items():
            rest = Passthrough(self.installed / entry, parts) if self.installed else None
            sections = self._entry(devices, rest, parts, control)
            found[Path(entry).name] = self._header() + "".join(sections)
        return found | {f"{PARTS}/{name}": text for name, text in parts.items()}

    def _header(self) -> str:
        source = ", ".join(filter(None, [self.cards.revision, self.cards.licence]))
        about = f"Pinchoff's twin of {self.kit.title}" + (f", fitted to {source}" if source else "")
        return f"* {' '.join(about.split())}.\n* A twin is for exploring. Sign off with the kit.\n"

    def _entry(
        self, devices: Sequence[Transistor], rest: Passthrough | None, parts: Parts, control: bool
    ) -> Iterator[str]:
        replaced = [name for device in devices for name in device.models]
        made: dict[tuple[object, ...], str] = {}

        def loaded(section: str | None) -> str:
            corner = self.interface.sections.get(section or "")
            if corner and corner.name not in self.cards.cards:
                corner = None
            if rest:
                text = f".include {rest.part(section, replaced if corner else ())}\n"
            else:
                text = self._switches(corner) if corner else ""
            if corner:
                if (key := (corner.name, corner.statistics)) not in made:
                    own = self._transistors(devices, corner, control)
                    made[key] = parts.add(f"twin_{corner.name}", own)
                text += f".include {made[key]}\n"
            return text

        if not devices[0].library:
            yield f".include {PARTS}/{parts.add('all', loaded(None))}\n"
            return
        described = [*self.interface.sections, *self.interface.other_sections]
        for section in rest.names if rest else described:
            part = parts.add(section, f"* One section\n.lib all\n{loaded(section)}.endl all\n")
            yield f"\n.lib {section}\n.lib {PARTS}/{part} all\n.endl {section}\n"

    def _transistors(
        self, devices: Sequence[Transistor], corner: LibrarySection, control: bool
    ) -> str:
        names = [device.name for device in devices]
        effects = [e for e in self.statistics if e.kind in corner.statistics and e.device in names]
        shared = {_shared(one): one.distribution for one in effects if one.shared}
        lines = [self._header() + _SETTINGS + read_text(cards_dir() / "transient_noise.inc")]
        lines += [line for name, law in shared.items() for line in _draw(name, law)]
        by_finger = all(self.cards.of_device(corner.name, name)[2].by_finger for name in names)
        lines += [] if by_finger else [".param pinchoff_wnflag=0"]
        if control:
            fixed = {key: None for name in names for key in self.interface.subcircuits[name].fixed}
            switches = " or ".join([*fixed, *self.interface.variants]) or "setting"
            wnflag = "" if by_finger else _FOLLOW_WNFLAG
            lines.append(_CONTROL.format(notice=notice(self.kit), switches=switches, wnflag=wnflag))
        for device in devices:
            own = [
                (self.interface.statistics[e.kind], e) for e in effects if e.device == device.name
            ]
            lines += ["", *self._transistor(device, corner.name, own, control)]
        return "\n".join(lines) + "\n"

    def _transistor(
        self, device: Transistor, corner: str, scaled: _Scaled, control: bool
    ) -> Iterator[str]:
        """Yield a device's cards and subcircuits. `scaled` holds the section's statistics."""
        card, variants, bins = self.cards.of_device(corner, device.name)
        own, cards = self.interface.subcircuits[device.name], {"": card, **variants}
        stem, models = f"pinchoff_{device.name}", {}
        cox = _sum(f"{scale}*({one.cox})*{_shared(one)}" for scale, one in scaled if one.cox)
        defaults = {**self.interface.switches, **own.parameters}
        usual = {name: defaults[name] for name in self.interface.variants}
        conditions = {label: _all_equal(usual | _settings(label)) for label in cards}
        # With one .if, ngspice keeps all that a netlist does not use. So a global switch has none.
        is_global = usual.keys().isdisjoint(own.parameters)
        yield from _shared_draws(stem, scaled)
        for index, label in enumerate([""] if is_global else cards):
            models[conditions[label]] = model = f"{stem}_{index}"
            others = {conditions[one]: cards[one] for one in cards if one and is_global}
            values = {**_card_values(cards[label], others), **own.card}
            if cox:
                values["kcox"] = f"({values.get('kcox', 1)})*(1+{cox})"
            # For the model's refusal. ngspice reads only one word of a string.
            switches = "_or_".join([*own.fixed, *usual])
            named = {"switches": f'"{switches}"'} if switches else {}
            module = "pinchoff_rf" if "rfmode" in _settings(label) else "pinchoff"
            yield _statement(f".model {model} {module}", named | _braced(values))
        draws, varied = _own_draws(stem, device, own, scaled)
        factors, offsets = _offsets(bins, own)
        passed = {**own.passed, **offsets, **varied, **_NOISE, "noisestream": "twin_noise_stream"}
        refusal = _refusal(own, usual, conditions.values())
        passed |= {"m": "m", **refusal}
        across = _sum(name for name in factors if re.fullmatch(r"tw_b\d+", name)) or "0"
        flag = f".csparam pinchoff_flags[{{max(2*({refusal.get('unfitted', 0)}),{across})}}]=1"
        # ngspice works out every branch of an .if, so what they share is worked out before.
        long = {
            f"twin_{key}": text for key, text in passed.items() if len(models) > 1 and "(" in text
        }
        passed |= {key.removeprefix("twin_"): key for key in long}
        for name in device.models:
            yield _statement(f".subckt {name} d g s b", own.parameters)
            yield from [".param m=1", *_params({**own.derived, **factors}), *draws, _NOISE_STREAM]
            yield from [*_params(long), flag] if control else _params(long)
            yield from _choice(
                own.instance.replace(device.models[0], name), models, _braced(passed)
            )
            yield f".ends {name}"

    def _switches(self, corner: LibrarySection) -> str:
        """Return what a section of the kit would have set, for when there is no kit."""
        device = next(iter(self.kit.devices.values()))
        scale = [f".option scale={device.placement.unit:g}"] if device.placement.unit != 1 else []
        defaults = {} if device.include else self.interface.switches
        return "\n".join([*scale, *_params({**defaults, **corner.switches}), ""])

    def _companions(self, parts: Parts) -> Iterator[tuple[str, str]]:
        """Yield the kit's other files, so that this folder can stand for the kit's."""
        included = {name for device in self.kit.devices.values() for name in device.include}
        if not self.installed:
            switches = self._header() + "\n".join([*_params(self.interface.switches), ""])
            yield from ((Path(name).name, switches) for name in included)
            return
        suffixes = {Path(entry).suffix for entry in self.entries}
        models = [name for device in self.kit.devices.values() for name in device.models]
        for path in sorted(self.installed.iterdir()) if self.kit.is_shipped else ():
            if path.suffix in suffixes and path.is_file() and path.name not in self.entries:
                lines = numbered(text := read_text(path))
                if without_subcircuits(lines, models) == lines:
                    yield path.name, text
        for name in sorted(included - self.entries.keys()):
            part = Passthrough(self.installed / name, parts).part(None, models)
            yield Path(name).name, f"{self._header()}.include {PARTS}/{part}\n"


def notice(kit: Kit) -> str:
    """Return what a run on the twin says of itself. ngspice would print it in lower case anyway."""
    name = re.sub(r"[^a-z0-9_]", "_", kit.name.lower())
    return f"note: the transistors are those of pinchoff's twin of {name}, and not the kit's."


def _params(values: Mapping[str, str]) -> list[str]:
    return [f".param {name}={value}" for name, value in _braced(values).items()]


def _refusal(own: Subcircuit, usual: Mapping[str, str], fitted: Iterable[str]) -> dict[str, str]:
    """Return the parameter that has the model stop for a setting that was not fitted."""
    tests = [_all_equal(own.fixed)] if own.fixed else []
    tests += [f"({_sum(fitted)})"] if usual else []
    return {"unfitted": f"1-{'*'.join(tests)}"} if tests else {}


def _offsets(bins: Bins, own: Subcircuit) -> tuple[dict[str, str], dict[str, str]]:
    """Return the parameters that place a transistor among the bins, and then its offsets."""
    sums: dict[str, dict[str, list[str]]] = {}
    used: set[str] = set()
    # ngspice's time goes by the number of names, so a first factor stands once for its terms.
    for term, weight in bins.terms.items():
        name, first, *others = term.split("*")
        used |= {first, *others}
        product = "*".join([f"{weight:+g}", *(f"tw_{one}" for one in others)])
        sums.setdefault(name, {}).setdefault(first, []).append(product)
    offsets = {
        name: _sum(
            f"tw_{first}*({''.join(rest).removeprefix('+')})" for first, rest in parts.items()
        )
        for name, parts in sums.items()
    }
    offsets |= {k: f"ln(abs(1+{offsets[k]})+{LEAST_FACTOR})" for k in LINEAR if k in offsets}
    w, l, nf = (own.passed.get(key, "1") for key in ("w", "l", "nf"))
    sizes = {"tw_l": l, "tw_f": f"{w}/{nf}"} if used else {}
    if used and not bins.by_finger:
        sizes["tw_b"] = f"(pinchoff_wnflag>0)?tw_f:({w})"
    factors = {f"tw_{one}": bins.expression(one, "tw_l", "tw_f", "tw_b") for one in sorted(used)}
    return sizes | factors, offsets


def _all_equal(settings: Mapping[str, str]) -> str:
    return "*".join(f"({name}==({value}))" for name, value in settings.items())


def _card_values(card: Card, others: Mapping[str, Card]) -> dict[str, str]:
    """Return a card's values, with those of other cards under their conditions."""
    values = {name: spice_number(value) for name, value in card.parameters.items()}
    for condition, other in others.items():
        for name, value in other.parameters.items():
            if value != card.value(name):
                usual = values.get(name, spice_number(card.value(name)))
                values[name] = f"({condition})?({spice_number(value)}):({usual})"
    return values


def _choice(instance: str, models: Mapping[str, str], passed: Mapping[str, str]) -> Iterator[str]:
    """Yield the instance line of each card under its condition. The first is for all others."""
    (_, usual), *others = models.items()
    for index, (condition, model) in enumerate(others):
        yield f".{'elseif' if index else 'if'} ({condition})"
        yield _statement(f"{instance} d g s b {model}", passed)
    plain = _statement(f"{instance} d g s b {usual}", passed)
    yield from [".else", plain, ".endif"] if others else [plain]


def _settings(label: str) -> dict[str, str]:
    return dict(re.findall(r"(\w+)=([^\s,]+)", label))


def _shared(effect: DrawEffect) -> str:
    return "pinchoff_drawn_" + effect.draw.replace(".", "_")


def _draw(name: str, distribution: str) -> list[str]:
    # ngspice draws anew wherever the first is used; the second holds one draw.
    return _params({f"{name}_anew": _UNIT_DRAWS[distribution], name: f"{name}_anew"})


def _shared_draws(stem: str, scaled: _Scaled) -> Iterator[str]:
    """Yield, for each term of the shifts, one parameter that sums its shared draws."""
    for (field, term), parts in _shared_terms(scaled).items():
        yield _statement(".param", {f"{stem}_{field}_{term}": f"{{{_sum(parts)}}}"})


def _shared_terms(scaled: _Scaled) -> dict[tuple[str, str], list[str]]:
    found: dict[tuple[str, str], list[str]] = {}
    for scale, effect in scaled:
        for field in ("dvt", "gain") if effect.shared else ():
            for term, weight in getattr(effect, field).items():
                found.setdefault((field, term), []).append(f"{scale}*({weight})*{_shared(effect)}")
    return found


def _own_draws(
    stem: str, device: Transistor, own: Subcircuit, scaled: _Scaled
) -> tuple[list[str], dict[str, str]]:
    """Return the lines of an instance's own draws, and its `dvt` and `kgain`."""
    lines: list[str] = []
    parts: dict[str, list[str]] = {"dvt": [], "gain": []}
    used: set[str] = set()

    def shaped(factor: str, term: str) -> str:
        used.update(term)
        return "*".join([factor, *(f"twin_by_{letter}" for letter in term)])

    for field, term in _shared_terms(scaled):
        parts[field].append(shaped(f"{stem}_{field}_{term}", term))
    for index, (scale, effect) in enumerate(one for one in scaled if not one[1].shared):
        lines += _draw(f"twin_drawn_{index}", effect.distribution)
        factor = "/".join([f"{scale}*twin_drawn_{index}", *(f"sqrt({d})" for d in effect.divisors)])
        for field, sums in parts.items():
            if terms := _sum(shaped(f"({x})", term) for term, x in getattr(effect, field).items()):
                sums.append(f"{factor}*({terms})")
    sizes = {key: f"({own.passed.get(key, 1)})" for key in ("w", "l", "nf")}
    sizes |= {f"{key}min": spice_number(device.info.valid[key][0]) for key in "wl"}
    lines += [f".param twin_by_{key}={{{SHAPES[key].format(**sizes)}}}" for key in sorted(used)]
    varied = {"dvt": _sum(parts["dvt"]), "kgain": parts["gain"] and f"exp({_sum(parts['gain'])})"}
    return lines, {name: text for name, text in varied.items() if text}


def _sum(terms: Iterable[str]) -> str:
    return "+".join(terms)


def _braced(values: Mapping[str, str]) -> dict[str, str]:
    return {k: v if re.fullmatch(r"-?\d[-+\d.e]*", v) else f"{{{v}}}" for k, v in values.items()}


def _statement(start: str, values: Mapping[str, str]) -> str:
    text = " ".join([start, *(f"{name}={value}" for name, value in values.items())])
    return "\n+ ".join(textwrap.wrap(text, 96, break_long_words=False, break_on_hyphens=False))
