"""The patients that a published table gave, and how they fit into a case."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epistock.data.medical.patient_reading import PatientReading
from epistock.data.tabular.faults import listed, notice, quoted
from epistock.data.tabular.joining import MISSING
from epistock.data.tabular.labels import match_labels
from epistock.data.tabular.layouts import Axis
from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.medical.instance import Instance
from epistock.model.medical.scenarios import Scenarios


@dataclass(frozen=True, eq=False)
class Published:
    """The patients of a published table."""

    source: str
    hospitals: Sequence[str]
    days: Sequence[str]
    classes: Sequence[str]
    period_days: int
    patients: Array
    """Scenario x class x hospital x day. Only a forecast has more than one scenario."""
    origin: str
    is_forecast: bool
    reading: PatientReading
    """The roles, filters and stay that gave these patients."""
    target: str
    """What the table calls its counts."""
    dropped: Sequence[str]
    """The table's places that are not among `hospitals`."""

    def summary(self, case: Instance | None = None) -> str:
        """What a person can check at a glance. With a `case`, it is about the patients placed in it."""
        hospitals = case.hospitals if case else self.hospitals
        days = case.days if case else self.days
        totals = case.patients.sum(axis=0) if case else self.patients.mean(axis=0).sum(axis=(0, 1))
        step = "1 day" if self.period_days == 1 else f"{self.period_days} days"
        stay = self.reading.stay
        meaning = f"admissions who stay {stay:g} days" if stay else "occupied beds"
        peak = f"{totals.max():,.1f}".removesuffix(".0") + f" patients in all, on {days[totals.argmax()]}"
        if self.is_forecast:
            peak += f", in the mean of {len(self.patients):,} scenarios"
        if self.classes:
            peak += f", with the classes {listed(self.classes)} added up"
        lines = [
            f"Places:   {len(hospitals):,} ({listed(hospitals)})",
            f"Period:   {days[0]} to {days[-1]}, {len(days):,} x {step}",
            f"Target:   {self.target}, as {meaning}",
            f"Peak:     {peak}",
        ]
        if self.dropped:
            lines.append(f"Left out: {', '.join(map(quoted, self.dropped))}")
        return "\n".join(lines)

    def placed_in(self, case: Instance) -> tuple[Instance, Scenarios]:
        """These patients as scenarios for a case, and the case with their mean as its nominal patients."""
        patients = self.patients[:, :, self._positions("hospital", case)][..., self._day_positions(case)]
        if case.classes and self.classes:
            patients = patients[:, self._positions("class", case)]
        else:
            if case.classes:
                notice(f"The patients of {self.source} are divided as the nominal ones are.")
            if self.classes:
                notice(
                    f"The patients of {self.source} are added up over their classes, {listed(self.classes)}. "
                    "If these overlap, read one with --column patients=NAME."
                )
            patients = patients.sum(axis=1)
        scenarios = Scenarios.of(case, patients, origin=self.origin)
        mean = scenarios.mean()
        by_class = mean.by_class(case)[0] if case.classes else None
        return case.replace(patients=mean.patients[0], class_patients=by_class), scenarios

    def _positions(self, axis: str, case: Instance) -> list[int]:
        ours = case.axes(axis)[axis]
        theirs = self.hospitals if axis == "hospital" else self.classes
        positions = match_labels(ours, theirs)
        if axis == "hospital" and MISSING in positions:
            positions = [0] if len(ours) == len(theirs) == 1 else match_labels(case.hospital_names, theirs)
        if MISSING in positions:
            absent = [
                label for label, at in zip(ours, match_labels(ours, theirs), strict=True) if at == MISSING
            ]
            flag = "hospital=NAME" if axis == "hospital" else f"patients:{absent[0]}=NAME"
            raise InputError(
                f"{self.source} has nothing for the case's {axis} {listed(absent)}. It has {listed(theirs)}. "
                f"Name the right column with --column {flag}, or make a new case with `epistock init`."
            )
        if unused := np.delete(theirs, positions).tolist():
            notice(f"{self.source}: left out {listed(unused)}, which the case does not have.")
        return positions

    def _day_positions(self, case: Instance) -> list[int]:
        positions = Axis("day", self.days).positions(case.days)
        count = len(case.days)
        if min(positions) >= 0:
            self._say_unused_days(positions)
            return positions
        if max(positions) >= 0 or len(self.days) < count or self.period_days != case.period_days:
            raise InputError(
                f"{self.source} runs from {self.days[0]} to {self.days[-1]} in {len(self.days)} periods, which "
                f"does not cover the case's {count} from {case.days[0]} to {case.days[-1]}. "
                "Give a file that does, or make a new case with `epistock init`."
            )
        notice(
            f"{self.source} has other days than the case, so {self.days[0]} to {self.days[count - 1]} "
            f"stand for {case.days[0]} to {case.days[-1]}."
        )
        self._say_unused_days(list(range(count)))
        return list(range(count))

    def _say_unused_days(self, used: list[int]) -> None:
        unused = np.delete(np.arange(len(self.days)), used)
        if not len(unused):
            return
        totals = self.patients.mean(axis=0).sum(axis=(0, 1))
        highest = unused[totals[unused].argmax()]
        peak = ""
        if totals[highest] > totals[used].max():
            peak = (
                f" They hold its peak, {totals[highest]:,.0f} patients on {self.days[highest]}, "
                f"where the days used have at most {totals[used].max():,.0f}."
            )
        notice(
            f"{self.source}: left out {len(unused):,} of its {len(self.days):,} days, which the case does not have: "
            f"{listed([self.days[at] for at in unused.tolist()])}.{peak} "
            "Pick others with --period FIRST..LAST, or make a longer case with `epistock init`."
        )
