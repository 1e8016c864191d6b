"""The options of `benders`."""

import math
from dataclasses import dataclass
from typing import Literal

from epistock.solvers.core.checkpoint import CheckpointOptions
from epistock.solvers.options import option

_PRESETS = {
    "fast": {"cuts": "grouped", "trust_region": True, "start": "sample", "split": True},
    "textbook": {"cuts": "single", "trust_region": False, "start": "master", "split": False},
}


@dataclass(frozen=True, kw_only=True)
class BendersOptions(CheckpointOptions):
    """Those that are left at None take the preset's value."""

    preset: Literal["fast", "textbook"] = option(
        "fast", "textbook: single cuts, no trust region, start or split"
    )
    cuts: Literal["single", "grouped", "multi"] | None = option(
        None, "grouped, single (for all scenarios) or multi (for each); by default grouped"
    )
    groups: int = option(100, "the number of groups, for grouped cuts", low=1)
    trust_region: bool | None = option(
        None, "true or false: look for the next plan near the best one; by default true"
    )
    start: Literal["sample", "scenario", "master"] | None = option(
        None, "the first plan is the best for a sample, one scenario or the bare master; by default sample"
    )
    split: bool | None = option(None, "true or false: a master for each independent block; by default true")
    subsolver: Literal["auto", "network", "highs"] = option(
        "auto", "what solves the scenarios; auto takes network wherever a second stage is one"
    )

    def __post_init__(self) -> None:
        for name, value in _PRESETS[self.preset].items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, value)

    def group_count(self, scenarios: int, most: float = math.inf) -> int:
        """Into how many groups, each with its own cuts, this many scenarios fall. Grouped cuts have at `most`."""
        return {"single": 1, "multi": scenarios}.get(str(self.cuts), int(min(self.groups, scenarios, most)))
