"""The options of `benders`."""

from dataclasses import dataclass
from typing import Literal

from epistock.solvers.backend import option
from epistock.solvers.checkpoint import CheckpointOptions

_PRESETS = {
    "fast": {"cuts": "grouped", "trust_region": True, "start": "sample", "split": True},
    "textbook": {"cuts": "single", "trust_region": False, "start": "master", "split": False},
}


@dataclass(frozen=True, kw_only=True)
class BendersOptions(CheckpointOptions):
    """Those that are left at None take the preset's value."""

    preset: Literal["fast", "textbook"] = option("fast", "textbook is the plain single-cut L-shaped method")
    cuts: Literal["single", "grouped", "multi"] | None = option(
        None, "one cut for all scenarios (textbook), for each group (fast), or for each scenario"
    )
    groups: int = option(100, "the number of groups, for grouped cuts", low=1)
    trust_region: bool | None = option(None, "look for the next plan near the best one (fast)")
    start: Literal["sample", "scenario", "master"] | None = option(
        None, "begin at the best plan for a sample (fast), for one scenario, or for no scenario (textbook)"
    )
    split: bool | None = option(None, "give each independent block its own master (fast)")

    def __post_init__(self) -> None:
        for name, value in _PRESETS[self.preset].items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, value)

    def group_count(self, scenarios: int) -> int:
        """Into how many groups, each with its own cuts, this many scenarios fall."""
        return (
            1 if self.cuts == "single" else scenarios if self.cuts == "multi" else min(self.groups, scenarios)
        )
