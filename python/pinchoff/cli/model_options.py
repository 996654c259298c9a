"""The options that name a model: CARD, a kit's device, or any other library."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pinchoff.base.errors import InputError
from pinchoff.base.files import check_destinations
from pinchoff.base.numbers import parse_number
from pinchoff.cli.options import CARD_HELP, Param, PdkRoot, Without, instance_values, text

if TYPE_CHECKING:
    from pinchoff.models.kit import WholeKit
    from pinchoff.models.loading import ModelLike
    from pinchoff.models.model import Model

_One = str | None
_Many = list[str] | None
# What goes with each way to name a model, besides --supply.
_COMPANIONS = {
    "card": ("corner", "osdi", "param", "without"),
    "kit": ("device", "corner", "twin", "pdk_root", "osdi", "param", "option"),
    "instance": ("include", "lib", "osdi", "polarity", "param", "option", "startup"),
}


@dataclass(frozen=True)
class ModelOptions:
    """What the user typed."""

    card: Annotated[
        _One, typer.Argument(metavar="CARD", help=f"{CARD_HELP} Omit it for another model.")
    ] = None
    kit: Annotated[_One, text("--kit", "KIT", "sg13g2, sky130, gf180 or FILE.toml.")] = None
    device: Annotated[_Many, text("--device", "NAME", "The kit's device; see `pinchoff kits`.")] = (
        None
    )
    corner: Annotated[
        _Many, text("--corner", "NAME", "tt, ss, ff, sf, fs, or a section of the kit or CARD.")
    ] = None
    twin: Annotated[bool, typer.Option("--twin", help="Take the kit's twin in its place.")] = False
    pdk_root: PdkRoot = None
    include: Annotated[_Many, text("--include", "FILE", "Foreign model: a file. Repeatable.")] = (
        None
    )
    lib: Annotated[
        _Many, text("--lib", "FILE:SECTION", "Foreign model: a library section. Repeatable.")
    ] = None
    instance: Annotated[
        _One, text("--instance", "LINE", "Foreign model: as 'M1 {d} {g} {s} {b} nch w={w} l={l}'.")
    ] = None
    osdi: Annotated[
        _Many,
        text("--osdi", "FILE", "A plugin or its Verilog-A; for a card, an edited model."),
    ] = None
    polarity: Annotated[_One, text("--polarity", "n|p", "Foreign model: by default n.")] = None
    supply: Annotated[
        _One, text("--supply", "VOLTS", "The supply; by default the model's, or else 1.2.")
    ] = None
    param: Param = None
    without: Without = None
    option: Annotated[
        _Many, text("--option", "NAME[=VALUE]", "An .option for the library. Repeatable.")
    ] = None
    startup: Annotated[
        _Many,
        text("--startup", "NAME[=VALUE]", "A .spiceinit setting, as ngbehavior=hsa. Repeatable."),
    ] = None

    def model(self) -> "Model":
        """Return the one model that they name."""
        from pinchoff.models.loading import load_model

        model = load_model(self._described())
        if self.supply is None:
            return model
        supply = parse_number(self.supply, "--supply")
        card = model.card and replace(model.card, info=replace(model.card.info, supply=supply))
        return replace(model, info=replace(model.info, supply=supply), card=card)

    def whole_kit(self, *, always: bool) -> "WholeKit | None":
        """Return the kit that they name, `always` or if they name no single device and corner."""
        from pinchoff.models.kit import WholeKit, listed

        self._check_companions()
        devices, corners = listed(self.device or ()), listed(self.corner or ())
        single = (
            len(devices) == 1 and not corners[1:] and corners != ["all"] and "*" not in devices[0]
        )
        if self.kit is None or (single and (self.supply or self.twin or not always)):
            return None
        if self.supply is not None:
            raise InputError("--supply is for one --device in one --corner")
        return WholeKit(
            self.kit, devices=devices, corners=corners, pdk_root=self.pdk_root, **self._shared()
        )

    def _shared(self) -> dict[str, Any]:
        params = instance_values(self.param, "--param")
        return {"osdi": self.osdi or (), "options": self.option or (), "params": params} | (
            {"twin": True} if self.twin else {}
        )

    def _described(self) -> "ModelLike":
        from pinchoff.models.card_file import in_section
        from pinchoff.models.foreign import ForeignModel
        from pinchoff.models.kit import KitDevice, read_kit

        self._check_companions()
        device, corner = ",".join(self.device or ()), ",".join(self.corner or ())
        if "," in device + corner:
            raise InputError("this takes one --device and one --corner")
        if self.card is not None:
            card = in_section(self.card, corner) if corner else self.card
            return changed_card(card, self.param, self.without, self.osdi)
        if self.kit is None:
            return ForeignModel(
                self.instance or "",
                include=self.include or (),
                lib=[_library_section(given) for given in self.lib or ()],
                polarity=self.polarity or "n",
                startup=self.startup or (),
                **self._shared(),
            )
        if not device:
            raise InputError(f"give a --device: {', '.join(read_kit(self.kit).devices)}")
        return KitDevice(
            self.kit, device, corner=corner or "tt", pdk_root=self.pdk_root, **self._shared()
        )

    def _check_companions(self) -> None:
        given = [name for name, value in vars(self).items() if value not in (None, [], False)]
        if not (way := next((name for name in _COMPANIONS if name in given), None)):
            raise InputError(
                "give a CARD, a --kit with its --device, or a foreign model with --instance and "
                "--include or --lib"
            )
        for name in given:
            if name not in (way, "supply", *_COMPANIONS[way]):
                first = "CARD" if way == "card" else f"--{way}"
                raise InputError(f"give either {first} or --{name.replace('_', '-')}, not both")


def changed_card(card: str, param: _Many, without: _Many, osdi: _Many) -> "Model":
    """Return a card's model, as the options --param, --without and --osdi change it."""
    from pinchoff.models.loading import card_model

    if osdi and osdi[1:]:
        raise InputError("a card takes one --osdi")
    effects = ",".join(without or ()).lower().replace("-", "_").replace(",", " ").split()
    return card_model(card, instance_values(param, "--param"), effects, osdi[0] if osdi else None)


def takes_model(
    command: Callable[..., None],
    *,
    optional: bool = False,
    cards: bool = True,
    kits: Callable[[dict[str, Any]], bool] | None = None,
) -> Callable[..., None]:
    """Offer the `ModelOptions`, and pass the model as the first argument.

    No `Path` option of the command may then name one of the model's own files. A command may
    declare one of these options itself, to have its value with or without a model. With `kits`, it
    may get a `WholeKit`; that function of its options says whether it would for one device too.
    """
    own = list(inspect.signature(command).parameters.values())[1:]
    shared = {parameter.name for parameter in own} & {one.name for one in fields(ModelOptions)}
    card, *others = (
        inspect.Parameter(
            one.name, inspect.Parameter.KEYWORD_ONLY, default=one.default, annotation=one.type
        )
        for one in fields(ModelOptions)
        if one.name not in shared
    )
    first = [card] if cards else []
    others = [one for one in others if cards or one.name != "without"]
    added = [*first, *others]
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*first, *own, *others)]

    @functools.wraps(command)
    def run(**options: Any) -> None:
        given = {parameter.name: options.pop(parameter.name) for parameter in added}
        if optional and not any(given.values()):
            return command(None, **options)
        if not cards and given["instance"] is None and given["kit"] is None:
            flag = next(name for name, value in given.items() if value).replace("_", "-")
            raise InputError(f"--{flag} is for a model, which needs --instance or --kit")
        named = ModelOptions(**given, **{name: options[name] for name in shared})
        whole = named.whole_kit(always=kits(options)) if kits else None
        model = None if whole else named.model()
        paths = {name: path for name, path in options.items() if isinstance(path, Path)}
        inputs = [paths.pop(name) for name in ("suite", "waivers") if name in paths]
        inputs += model.files if model else []
        inputs += [Path(named.kit)] if named.kit and "." in named.kit else []
        check_destinations(paths.values(), inputs)
        command(whole or model, **options)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def takes_model_or_kit(command: Callable[..., None]) -> Callable[..., None]:
    """As `takes_model`, but pass a `WholeKit` for several devices or corners."""
    return takes_model(command, kits=lambda _: False)


def takes_foreign_model(command: Callable[..., None]) -> Callable[..., None]:
    """As `takes_model`, but without CARD, and pass None if no model is named."""
    return takes_model(command, optional=True, cards=False)


def _library_section(given: str) -> tuple[str, str]:
    file, _, section = given.rpartition(":")
    if not file or not section:
        raise InputError(f"--lib takes FILE:SECTION, not {given!r}")
    return file, section
