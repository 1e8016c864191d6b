"""Were enough scenarios drawn? The multiple replications procedure of Mak, Morton and Wood (1999)."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from epistock import cases
from epistock.model import interrupts
from epistock.model.arrays import Array
from epistock.model.errors import InputError, check_count, check_number
from epistock.model.two_stage.problem import Feature, Problem
from epistock.model.two_stage.risk import CVaR, RiskMeasure
from epistock.solvers.result import Result
from epistock.studies.runner import scenario_costs, split_arguments
from epistock.studies.study import Study, cut_short
from epistock.studies.wording import amount, described, percent


def sampling_error(
    case: cases.Case = "wuhan",
    *,
    plan: Any = None,
    replications: int = 10,
    confidence: float = 0.95,
    **arguments: Any,
) -> Study:
    """Confidence intervals for the true optimum, and for a plan's true cost and optimality gap.

    Each replication draws as many scenarios afresh as the problem has, solves them, and evaluates the plan.
    With a risk measure the optimum and the plan's cost are its values.
    After an interrupt it uses the replications that are finished.

    Args:
        plan: The plan to judge, as `evaluate` takes it. By default the one that `solve` finds.
        replications: How many independent samples to draw.
        confidence: The level of each interval.
        **arguments: Those of `solve`.
    """
    replications = check_count("replications", replications, 2)
    if check_number("confidence", confidence, 0.5, 1) == 1:
        raise InputError("confidence must be below 1. The usual level is 0.95.")
    runner, model = split_arguments(arguments)
    problem = runner.pose(case, model)
    if Feature.EXPECTED_ROWS in problem.features:
        raise InputError(
            "sampling_error cannot bound the gap under a service level, since a plan may save money on a fresh "
            "sample by missing it. Solve with --check, which gives the level reached on fresh scenarios."
        )
    draw, source = _sampler(problem)
    judged = runner.plan(problem) if plan is None else runner.judge(problem, plan, model.get("reading"))
    sign = 1 if judged.sense == "min" else -1

    risk = None if problem.is_risk_neutral else problem.risk
    cost_limit = _cost_limit(judged, risk) if type(risk) is CVaR else None

    def replicate(seed: int) -> tuple[tuple[float, ...], tuple[Array, Array] | None]:
        """A row of the table, and under a risk measure the plan's costs with their probabilities."""
        sample = draw(seed)
        best = runner.plan(sample)
        priced = runner.evaluate(sample, judged.first_stage.to_numpy())
        cost = limit = sign * math.inf if priced.objective is None else priced.objective
        outcome = None
        if risk and priced.objective is not None:
            outcome = scenario_costs(priced), sample.possible().probability
            limit = sign * cost_limit(*outcome) if cost_limit else cost
        # The proven bound is used in place of the optimum, so an inexact solve only widens the intervals.
        bound = best.lower_bound if sign > 0 else best.upper_bound
        bound = -sign * math.inf if bound is None else bound
        return (seed, bound, cost, limit, max(0.0, sign * (limit - bound))), outcome

    finished = []
    seeds = np.random.SeedSequence(model.get("seed") or 0).generate_state(replications).tolist()
    with interrupts.until_interrupted() as stop:
        for number, seed in enumerate(seeds, 1):
            runner.say(f"replication {number} of {len(seeds)}")
            finished.append(replicate(seed))
    if not finished:
        raise KeyboardInterrupt
    replications = len(finished)
    rows = [row for row, _ in finished]
    outcomes = [outcome for _, outcome in finished if outcome]
    index = pd.RangeIndex(1, replications + 1, name="replication")
    samples = pd.DataFrame(rows, index, ["seed", "optimum", "plan_cost", "plan_limit", "plan_gap"])

    optimum, hopeful, cautious = (
        _interval(samples[name], (1 + confidence) / 2) for name in ("optimum", "plan_cost", "plan_limit")
    )
    estimate = sign * _pooled(risk, outcomes) if risk and len(outcomes) == replications else hopeful[0]
    cost_range = (estimate, hopeful[1], cautious[2]) if sign > 0 else (estimate, cautious[1], hopeful[2])
    gap = _interval(samples["plan_gap"], confidence)
    # A sample's optimum is optimistic on average, and no plan beats the true optimum.
    enclosure = (optimum[1], cost_range[2]) if sign > 0 else (cost_range[1], optimum[2])
    intervals = {
        "optimum": (optimum[0], *enclosure),
        "plan_cost": cost_range,
        "plan_gap": (gap[0], 0.0, gap[2]),
    }
    table = pd.DataFrame(intervals, ["estimate", "low", "high"]).T.rename_axis("item")
    share = gap[2] / max(1.0, abs(optimum[0])) if math.isfinite(gap[2]) else math.inf
    count = len(problem.scenario_names)
    if replications == 1:
        verdict = "One replication gives estimates, but no limits."
    elif not math.isfinite(share):
        verdict = (
            "The gap has no bound: the plan is infeasible in a fresh scenario, or a solve gave no bound."
        )
    elif risk and not cost_limit:
        verdict = (
            f"The plan's gap is estimated to be at most {amount(gap[2])} ({percent(share)}). That is no confidence "
            f"limit: a sample understates a risk measure, and for {risk.name} this bias is not corrected."
        )
    else:
        verdict = (
            f"With {confidence * 100:g}% confidence the plan is within {amount(gap[2])} ({percent(share)}) of the "
            "best possible. If that is close enough, so are these scenarios; if not, use more."
        )
    assert judged.objective is not None
    study = Study(
        title=f"Sampling error: {described(problem)}, {replications} replications",
        numbers={
            "in_sample": judged.objective,
            "out_of_sample": cost_range[0],
            "optimum_low": enclosure[0],
            "optimum_high": enclosure[1],
            "gap_high": gap[2],
            "gap_share": share,
            "confidence": confidence,
        },
        tables={
            "intervals": table,
            "replications": samples if cost_limit else samples.drop(columns="plan_limit"),
        },
        notes=(
            verdict,
            f"Its objective is {amount(judged.objective)} on the problem's own scenarios, and "
            f"{amount(cost_range[0])} on {count * replications:,} others, {source}.",
            *_tail_notes(risk, count),
            *runner.caveats,
        ),
        status=runner.status,
        _captions={"intervals": f"{confidence * 100:g}% confidence intervals"},
    )
    return cut_short(study, f"{replications} of {len(seeds)} replications") if stop.has_heard else study


def _cost_limit(judged: Result, risk: CVaR) -> Callable[[Array, Array], float]:
    """From a fresh sample's costs and probabilities to an estimate whose mean is at least the plan's true risk.

    CVaR is the least value over a threshold of an expectation, so a sample that chooses its own threshold is
    optimistic. Here the threshold is a part of the plan: its value at risk on the problem's own scenarios.
    """
    own = scenario_costs(judged)
    threshold = own[risk.tail(own, judged.problem.possible().probability) > 1e-12].min()

    def estimate(costs: Array, probability: Array) -> float:
        tail = threshold + np.maximum(costs - threshold, 0) / (1 - risk.alpha)
        return float(probability @ ((1 - risk.weight) * costs + risk.weight * tail))

    return estimate


def _pooled(risk: RiskMeasure, outcomes: list[tuple[Array, Array]]) -> float:
    """The measure of all samples as one, which has less bias than the mean of their measures."""
    costs, probability = map(np.concatenate, zip(*outcomes, strict=True))
    return float(risk.checked_weights(costs, probability / len(outcomes)) @ costs)


def _tail_notes(risk: RiskMeasure | None, count: int) -> list[str]:
    if type(risk) is not CVaR:
        return []
    tail = count * (1 - risk.alpha)
    warning = f" The tail holds only {tail:.2g} of a sample's scenarios, so the limits are rough."
    return [
        "A sample's own CVaR is optimistic, so the limit on the gap holds the value at risk where the problem's "
        f"own scenarios put it. That errs on the safe side.{warning * (tail < 9.5)}"
    ]


def _interval(values: Array, level: float) -> tuple[float, float, float]:
    """The mean, and Student's one-sided limits at `level` below and above it."""
    mean = float(np.mean(values))
    if len(values) < 2 or not np.isfinite(values).all():
        return mean, -math.inf, math.inf
    half = float(stdtrit(len(values) - 1, level) * np.std(values, ddof=1) / math.sqrt(len(values)))
    return mean, mean - half, mean + half


def _sampler(problem: Problem) -> tuple[Callable[[int], Problem], str]:
    """A function from a seed to a fresh sample of the same size, and where such samples come from."""
    if draw := problem.draw:
        return lambda seed: problem.redrawn(replace(draw, seed=seed)), "drawn afresh in the same way"
    count = len(problem.scenario_names)
    probability = problem.probability / problem.probability.sum()
    if count == 1:
        raise InputError("One given scenario says nothing about sampling error. Give a number of scenarios.")

    def resample(seed: int) -> Problem:
        times = np.random.default_rng(seed).multinomial(count, probability)
        return problem.reweighted(np.flatnonzero(times), times[times > 0] / count)

    return resample, "resampled from those (a bootstrap, blind to any future that they leave out)"
