"""A pass over the parts of a block that have expected rows: a search for their multipliers at the trial plan.

The trial's allowances are not used. The search finds the best ones, and each of its passes gives cuts.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.expected_rows import Tariff
from epistock.model.two_stage.problem import Problem
from epistock.solvers.benders.allowances import Allowances
from epistock.solvers.benders.cuts import FEASIBILITY_CUT, Cuts
from epistock.solvers.benders.subproblems import Evaluation, PartScenarios, Trial
from epistock.solvers.core.batch import Batch
from epistock.solvers.core.run import Run
from epistock.solvers.core.solutions import Solutions
from epistock.solvers.pricing.pools import Pool, Pricing
from epistock.solvers.pricing.search import PriceSearch, Response

_ROUGHEST_GAP = 1e-2
"""That of a search at a plan for which the cuts predict nothing yet."""
_BARRIER_SHARE = 0.25
"""A curved penalty may take this share of a pass's error. The search has the rest."""
_FEW_RESPONSES = 4
"""Up to this many give all their cuts. Of more, only those do that the mixture or the bound rests on."""


class Priced(NamedTuple):
    """What the searches of a block found."""

    plan: Array
    """The trial's, with the allowances and excesses of the best mixtures."""
    parts: dict[PartScenarios, Evaluation]
    density: Array | None = None
    """The one at which a risk measure gives the bound."""


class PricedPasses:
    """All methods are collective."""

    def __init__(
        self,
        problem: Problem,
        parts: Sequence[PartScenarios],
        groups: Array,
        weights: Array,
        run: Run,
    ) -> None:
        """`groups` are those of the scenarios of all ranks."""
        self.parts = parts
        self.groups = groups
        self.run = run
        self.counts = np.zeros(2, int)
        """How many scenario problems this rank solved in the latest pass, and how many of those by HiGHS."""
        self._jobs = {job.batch: job for part in parts for job in part.jobs}
        self._searches: list[tuple[Sequence[PartScenarios], Pricing]] = []
        for together in [[part] for part in parts] if problem.is_risk_neutral else [parts]:
            pools = [Pool(part.rows, [(job.rows, job.batch) for job in part.jobs]) for part in together]
            self._searches.append((together, Pricing(problem, pools, weights, run)))

    def evaluate(self, trial: Trial, allowances: Allowances, others: Sequence[Evaluation]) -> Priced | None:
        """None if the run had to stop. `others` are the evaluations of the block's other parts."""
        self.counts = np.zeros(2, int)
        if trial.is_ray or not all(math.isfinite(other.cost) for other in others):
            return self._unpriced(trial, allowances)
        found = Priced(trial.plan.copy(), {})
        accuracy = trial.accuracy / len(self._searches)
        rough = trial._replace(accuracy=_BARRIER_SHARE * accuracy)

        def solve(batch: Batch, tariff: Tariff) -> Solutions | None:
            return self._counted(self._jobs[batch].solve(rough, tariff))

        for parts, pricing in self._searches:
            other_cost = np.zeros(len(self.groups))
            if pricing.risk:  # each scenario is then a group
                other_cost += sum(other.by_group for other in others) / pricing.probability
            places = allowances.places(pricing.rows)
            search = pricing.start(other_cost, allowances.cap[places], allowances.margin[places])
            aim = (0.0, _ROUGHEST_GAP) if accuracy == math.inf else (accuracy, 0.0)
            failure = pricing.finish(search, solve, *aim)
            if failure is not None:
                return None if math.isnan(failure) else self._unpriced(trial, allowances)
            usage = np.zeros((len(pricing.rows), len(self.groups)))
            for pool, part in enumerate(parts):
                found.parts[part] = self._evaluation(trial, part, pool, pricing, search)
                rows = pricing.rows_of_pool[pool]
                usage[rows] = sum(own * each.usage[rows] for each, own in _weights(search, pool).items())
            found.plan[allowances.by_group[places]] = [self._by_group(pricing, each) for each in usage]
            found.plan[allowances.excess[places]] = search.mixture.excess
            if pricing.risk:
                found = found._replace(density=search.best.prices.density * np.ones(len(self.groups)))
        return found

    def _evaluation(
        self, trial: Trial, part: PartScenarios, pool: int, pricing: Pricing, search: PriceSearch
    ) -> Evaluation:
        """The mixture's cost, and the cuts of the responses."""
        weights = _weights(search, pool)
        by_group = self._by_group(pricing, sum(own * each.cost[pool] for each, own in weights.items()))
        has_few = len(search.responses) <= _FEW_RESPONSES
        responses = search.responses if has_few else search.used
        plain = self._joined(
            trial, [(part, [each.solutions[job.batch] for job in part.jobs]) for each in responses]
        )
        rows = pricing.rows_of_pool[pool]
        cuts = []
        for response, said in zip(responses, plain, strict=True):
            tariff = response.prices.tariff(
                rows, np.empty(0), np.searchsorted(self.groups, range(len(by_group)))
            )
            own = _with_allowances(said.optimality_cuts, tariff)
            is_used = has_few or response is search.best or np.bincount(self.groups, weights[response]) > 0
            cuts.append(own.pick(is_used & np.isfinite(own.intercept)))
        every = Cuts.join(cuts)
        is_limit = every.group == FEASIBILITY_CUT
        size = float(np.abs(by_group).sum())
        return Evaluation(float(by_group.sum()), size, every.pick(~is_limit), every.pick(is_limit), by_group)

    def _unpriced(self, trial: Trial, allowances: Allowances) -> Priced | None:
        """The cuts without any price, which are valid too. They serve a ray, and a plan without a second stage."""
        work = [(part, [self._counted(job.solve(trial)) for job in part.jobs]) for part in self.parts]
        if not all(self.run.comm.gather(all(all(solutions) for _, solutions in work))):
            return None
        found = Priced(trial.plan, {})
        for part, said in zip(self.parts, self._joined(trial, work), strict=True):
            columns = np.arange(len(part.columns))
            width = len(columns) + len(part.rows) * allowances.by_group.shape[1]
            found.parts[part] = said._replace(
                cost=math.inf,  # the rows are left out, so no cost is known
                optimality_cuts=said.optimality_cuts.widened(columns, width),
                feasibility_cuts=said.feasibility_cuts.widened(columns, width),
            )
        return found

    def _joined(
        self, trial: Trial, work: Sequence[tuple[PartScenarios, Sequence[Solutions | None]]]
    ) -> list[Evaluation]:
        """What the solutions of each part say, over all ranks."""
        mine = []
        for part, solutions in work:
            part.evaluate(trial, solutions)
            part.recourse = []  # only a mixture is of any use
            assert part.evaluation
            mine.append(part.evaluation)
        return list(map(Evaluation.join, zip(*self.run.comm.gather(mine), strict=True)))

    def _by_group(self, pricing: Pricing, by_scenario: Array | int) -> Array:
        return np.bincount(self.groups, pricing.probability * by_scenario)

    def _counted(self, found: Solutions | None) -> Solutions | None:
        if found:
            self.counts += len(found.cost), found.highs_count
        return found


def _weights(search: PriceSearch, pool: int) -> dict[Response, Array]:
    """Those of the mixture in one pool, by scenario."""
    return {each: np.broadcast_to(own, each.cost.shape)[pool] for each, own in search.mixture.weights.items()}


def _with_allowances(cuts: Cuts, tariff: Tariff) -> Cuts:
    """One cut for each group, with the slopes of its own allowances. Where only usage counted, it limits those."""
    count = len(cuts.group)
    multipliers = np.broadcast_to(tariff.multipliers, (count, tariff.multipliers.shape[1]))
    slope = np.hstack([cuts.slope, *(np.diag(-each) for each in multipliers.T)])
    return Cuts(np.where(tariff.cost_weight > 0, cuts.group, FEASIBILITY_CUT), cuts.intercept, slope)
