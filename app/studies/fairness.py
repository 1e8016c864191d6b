"""How evenly the hospitals fare: the measures of section 6.5, and who lacks what, and when."""

from functools import partial

import numpy as np
import pandas as pd

from epistock.solvers.result import Result
from epistock.studies.daily import Daily, daily, ratio, scenario_weights, solution_of
from epistock.studies.runner import medical_problem
from epistock.studies.study import Study
from epistock.studies.wording import described, percent

_NOTABLE_SPREAD = 1e-3
"""If the hospitals' unmet shares differ by less than this, no supply is named as the most uneven."""


def fairness(result: Result, scenario: object = None) -> Study:
    """Each hospital's supplies and cost per patient-day, unmet share of demand, and worst day.

    The figures are expectations, or those of the `scenario` of this name.
    """
    return fairness_of(result, daily(result, scenario, "fairness"), scenario)


def fairness_of(result: Result, amounts: Daily, scenario: object = None) -> Study:
    """`fairness`, from daily amounts that are at hand."""
    from epistock import figures

    problem = medical_problem(result, "fairness")
    case = problem.instance
    chosen, weights = scenario_weights(problem, scenario)
    patient_days = case.period_days * amounts.patients.sum(axis=1)
    obtained = amounts.obtained.sum(axis=2) * [rule.days_served(case.period_days) for rule in case.rules]
    per_patient = ratio(obtained, patient_days[:, None], np.nan)
    cost = weights @ solution_of(result).hospital_costs()[chosen]
    unmet = ratio(amounts.unmet, amounts.demand.sum(axis=2))
    by_day = ratio(amounts.shortage, amounts.need)
    # Rounded, so that of days that tie the first is named, whatever the solver's last digits.
    worst = by_day.round(6).reshape(len(case.hospitals), -1).argmax(axis=1)
    supplies, days = np.unravel_index(worst, case.shape[1:])
    worst_share = by_day.max(axis=(1, 2))
    is_needed = amounts.demand.sum(axis=2) > 0

    hospitals = pd.DataFrame(
        {
            "patient_days": patient_days,
            "cost_per_patient": ratio(cost, patient_days, np.nan),
            "unmet_share": ratio(unmet.sum(axis=1), is_needed.sum(axis=1)),
            "worst_supply": np.where(worst_share > 0, np.array(case.supplies)[supplies], ""),
            "worst_day": np.where(worst_share > 0, np.array(case.days)[days], ""),
            "worst_day_share": worst_share,
            "worst_case_share": amounts.worst_share.max(axis=1),
        },
        pd.Index(case.hospitals, name="hospital"),
    )
    spread = unmet.max(axis=0) - np.where(is_needed, unmet, unmet.max(axis=0)).min(axis=0)
    notes = [
        f"The best and the worst served hospital differ by at most {percent(spread.max())} of their demand"
        + (f" ({case.supplies[spread.argmax()]})." if spread.max() >= _NOTABLE_SPREAD else "."),
        "A hospital's unmet_share is the mean over its supplies. worst_day_share is the expected share of need "
        "that it lacks on its worst day, and worst_case_share the most in any scenario.",
    ]
    if not result.is_fair:
        notes.append(
            "These are the solver's own deliveries. Fair ones cost the same and may be far more even."
        )
    return Study(
        title=f"Fairness: {described(problem)}" + ("" if scenario is None else f", scenario {scenario}"),
        numbers={
            "spread_share": float(spread.max()),
            "worst_hospital_share": float(unmet.max()),
            "worst_day_share": float(worst_share.max()),
            "worst_case_share": float(amounts.worst_share.max()),
        },
        tables={
            "by_hospital": hospitals,
            "unmet_share": case.labelled(unmet, "hospital", "supply"),
            "per_patient": case.labelled(per_patient, "hospital", "supply"),
        },
        notes=tuple(notes),
        status=result.status,
        _captions={
            "by_hospital": "Each hospital",
            "unmet_share": "Share of demand that is never met",
            "per_patient": "Units obtained per patient and day",
        },
        _figures={
            name: partial(getattr(figures, name), result, scenario)
            for name in ("coverage", "deliveries", "shortages")
        }
        | {"storage": partial(figures.storage, result)},
    )
