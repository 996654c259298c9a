"""Pinchoff: a charge-based MOSFET model for ngspice, and the tools around it."""

from importlib import import_module
from typing import TYPE_CHECKING

# A public name takes one line here and one in `_HOMES`; it is imported on first use.
if TYPE_CHECKING:
    from pinchoff.base.errors import InputError as InputError
    from pinchoff.base.errors import PinchoffError as PinchoffError
    from pinchoff.base.errors import PinchoffWarning as PinchoffWarning
    from pinchoff.base.errors import SimulationError as SimulationError
    from pinchoff.base.errors import ToolError as ToolError
    from pinchoff.campaigns.running import campaign as campaign
    from pinchoff.comparison.accuracy import DataComparison as DataComparison
    from pinchoff.comparison.accuracy import compare_data as compare_data
    from pinchoff.comparison.agreement import compare as compare
    from pinchoff.data.readers.options import ReadOptions as ReadOptions
    from pinchoff.extract.fitting import FitResult as FitResult
    from pinchoff.extract.fitting import fit as fit
    from pinchoff.extract.inspection import ReadResult as ReadResult
    from pinchoff.extract.inspection import read as read
    from pinchoff.models.card import Card as Card
    from pinchoff.models.card import CardInfo as CardInfo
    from pinchoff.models.card_file import load_card as load_card
    from pinchoff.models.card_file import write_cards as write_cards
    from pinchoff.models.foreign import ForeignModel as ForeignModel
    from pinchoff.models.kit import KitDevice as KitDevice
    from pinchoff.models.whole_kit import WholeKit as WholeKit
    from pinchoff.process_card.derivation import derive_card as derive_card
    from pinchoff.quality.kit import qa_kit as qa_kit
    from pinchoff.quality.results import QualityCheck as QualityCheck
    from pinchoff.quality.results import QualityOutcome as QualityOutcome
    from pinchoff.quality.results import QualityResult as QualityResult
    from pinchoff.quality.suite import qa as qa
    from pinchoff.regression.findings import CheckResult as CheckResult
    from pinchoff.regression.findings import Finding as Finding
    from pinchoff.regression.record import baseline as baseline
    from pinchoff.regression.verify import check as check
    from pinchoff.sweeps.running import sweep as sweep
    from pinchoff.tables.running import table as table
    from pinchoff.tables.sizing import Sizing as Sizing
    from pinchoff.tables.sizing import size as size
    from pinchoff.toolchain.compiler import build_plugin as build_plugin
    from pinchoff.twins.checking import TwinCheck as TwinCheck
    from pinchoff.twins.checking import TwinDifference as TwinDifference
    from pinchoff.twins.checking import check_twin as check_twin
    from pinchoff.twins.folder import Twin as Twin
    from pinchoff.twins.folder import twin as twin

# No module may share a public name: importing it would replace the function of that name.
_HOMES = {
    "Card": "models.card",
    "CardInfo": "models.card",
    "CheckResult": "regression.findings",
    "DataComparison": "comparison.accuracy",
    "Finding": "regression.findings",
    "FitResult": "extract.fitting",
    "ForeignModel": "models.foreign",
    "InputError": "base.errors",
    "KitDevice": "models.kit",
    "PinchoffError": "base.errors",
    "PinchoffWarning": "base.errors",
    "QualityCheck": "quality.results",
    "QualityOutcome": "quality.results",
    "QualityResult": "quality.results",
    "ReadOptions": "data.readers.options",
    "ReadResult": "extract.inspection",
    "SimulationError": "base.errors",
    "Sizing": "tables.sizing",
    "ToolError": "base.errors",
    "Twin": "twins.folder",
    "TwinCheck": "twins.checking",
    "TwinDifference": "twins.checking",
    "WholeKit": "models.whole_kit",
    "baseline": "regression.record",
    "build_plugin": "toolchain.compiler",
    "campaign": "campaigns.running",
    "check": "regression.verify",
    "check_twin": "twins.checking",
    "compare": "comparison.agreement",
    "compare_data": "comparison.accuracy",
    "derive_card": "process_card.derivation",
    "fit": "extract.fitting",
    "load_card": "models.card_file",
    "qa": "quality.suite",
    "qa_kit": "quality.kit",
    "read": "extract.inspection",
    "size": "tables.sizing",
    "sweep": "sweeps.running",
    "table": "tables.running",
    "twin": "twins.folder",
    "write_cards": "models.card_file",
}

if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version("pinchoff")
        if name == "theory":
            return import_module("pinchoff.theory")
        if name not in _HOMES:
            raise AttributeError(f"module 'pinchoff' has no attribute {name!r}")
        return getattr(import_module(f"pinchoff.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__", "theory"]
