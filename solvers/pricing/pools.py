"""The second stages that expected rows tie together, and the passes over their scenarios that a search asks for."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.expected_rows import Tariff
from epistock.model.two_stage.matrix_form import components
from epistock.model.two_stage.network import SecondStage
from epistock.model.two_stage.problem import Problem
from epistock.model.two_stage.program import FEASIBILITY
from epistock.solvers.core.batch import Batch
from epistock.solvers.core.run import Run
from epistock.solvers.core.solutions import Solutions
from epistock.solvers.parallel.communicator import Communicator
from epistock.solvers.pricing.bracket import Bracket
from epistock.solvers.pricing.search import Charges, PriceSearch, Response, SearchedRows

NOISE = FEASIBILITY / 100
"""The share of a row's size that a search takes for rounding. It leaves the certificate most of its tolerance."""
_EITHER_SIDE = 1 - 1e-5, 1 + 1e-5
"""Factors that are wider than a solver's tolerance, and than the pull of the fair step."""

Solve = Callable[[Batch, Tariff], Solutions | None]
"""Solves a batch at the plan, or gives None if the run had to stop."""


class Pool(NamedTuple):
    """Some expected rows, and this rank's batches of all the stages in which they appear."""

    rows: Array
    batches: Sequence[tuple[slice, Batch]]
    """Each with its place among the scenarios that are used."""


def rows_of(problem: Problem, stage: SecondStage) -> Array:
    """The expected rows in which a stage appears."""
    rows = problem.form.expected
    return rows.touching(stage.block.recourse_columns) if rows else np.zeros(0, int)


def tied_rows(problem: Problem, comm: Communicator) -> list[Array]:
    """The expected rows, in sets that share no stage on any rank. This is collective."""
    assert problem.form.expected
    mine = [rows_of(problem, stage) for stage in problem.second_stages]
    pairs = [(rows[0], row) for share in comm.gather(mine) for rows in share for row in rows]
    first, second = np.transpose(pairs)
    label = components(first, second, len(problem.form.expected))
    return [np.flatnonzero(label == each) for each in np.unique(label)]


class Pricing:
    """Pools that are searched together: one, or under a risk measure all. All methods are collective."""

    def __init__(self, problem: Problem, pools: Sequence[Pool], weights: Array, run: Run) -> None:
        """`weights` take the place of the probabilities of this rank's scenarios. Zero leaves one out."""
        expected = problem.form.expected
        assert expected
        self.pools = pools
        self.run = run
        self.risk = None if problem.is_risk_neutral else problem.risk
        self.rows = np.concatenate([pool.rows for pool in pools])
        """Among the problem's."""
        ends = np.cumsum([0, *(len(pool.rows) for pool in pools)])
        self.rows_of_pool = list(map(np.arange, ends, ends[1:]))
        """Among its own."""
        shares = run.comm.gather(weights[weights > 0])
        self.probability = np.concatenate(shares)
        self.offset = sum(map(len, shares[: run.comm.rank]))
        """The place of this rank's first scenario among those of all ranks."""
        self.count = len(shares[run.comm.rank])
        self.limit = run.comm.sum(weights @ expected.limit[:, self.rows])
        self.size = run.comm.sum(weights @ problem.expected_sizes[:, self.rows])
        self._usage = {
            batch.stage: expected.usage[pool.rows][:, batch.stage.block.recourse_columns]
            for pool in pools
            for _, batch in pool.batches
        }

    def start(self, other_cost: Array, cap: Array | None = None, margin: Array | float = 0.0) -> PriceSearch:
        """A search for limits that are lower by the `margin`. It begins where the last one of this run ended.

        Only a risk measure needs `other_cost`: what else each scenario of any rank costs.
        """
        cap = np.full(len(self.rows), np.inf) if cap is None else cap
        rows = SearchedRows(self.limit - margin, NOISE * self.size, cap, self.rows_of_pool)
        first = [
            prices._replace(multipliers=np.minimum(prices.multipliers, cap))
            for prices in self._earlier_prices()
        ]
        if self.risk is None and len(self.rows) == 1:
            return Bracket(rows, self.probability, first)
        from epistock.solvers.pricing.lp_search import LpSearch

        return LpSearch(rows, self.probability, first, self.risk, other_cost * (self.risk is not None))

    def finish(self, search: PriceSearch, solve: Solve, accuracy: float, gap: float = 0.0) -> float | None:
        """Answer the search until it ends. If a pass fails, this returns nan for a stop, or else its infinite cost."""
        while prices := self.run.comm.broadcast(search.next_prices(accuracy, gap)):
            response = self._respond(prices, solve)
            if not isinstance(response, Response):
                return response
            search.add(response)
        self.run.prices[tuple(self.rows.tolist())] = search.restart()
        return None

    def tariff(self, prices: Charges, pool: int, places: slice, batch: Batch) -> Tariff:
        """What a batch of a pool pays at these prices."""
        return prices.tariff(self.rows_of_pool[pool], self._usage[batch.stage], self.among_all(places))

    def among_all(self, places: slice) -> slice:
        """Some of this rank's scenarios among those of all ranks."""
        return slice(self.offset + places.start, self.offset + places.stop)

    def _earlier_prices(self) -> list[Charges]:
        earlier = self.run.prices.get(tuple(self.rows.tolist()), [])
        # A risk measure's density belongs to its own scenarios, and gives no bound on an expected cost.
        sizes = (1, len(self.probability)) if self.risk else (1,)
        fitting = [prices for prices in earlier if len(prices.density) in sizes]
        guesses = self.run.multipliers
        if fitting or guesses is None:
            return fitting or [Charges.of(*np.zeros(len(self.rows)))]
        # A solver's multiplier is one at which solutions tie, so the two sides of it are what has to be mixed.
        return [Charges.of(*(guesses[self.rows] * factor)) for factor in _EITHER_SIDE]

    def _respond(self, prices: Charges, solve: Solve) -> Response | float:
        work = [(n, places, batch) for n, pool in enumerate(self.pools) for places, batch in pool.batches]
        solutions = self.run.map(lambda job: solve(job[2], self.tariff(prices, *job)), work)
        cost = np.zeros((len(self.pools), self.count))
        bound = np.zeros(cost.shape)
        usage = np.zeros((len(self.rows), self.count))
        for (n, places, _), found in zip(work, solutions, strict=True):
            if found is None:
                cost[n, places] = np.nan
            elif np.isfinite(found.cost).all():
                assert found.usage is not None and found.bound is not None
                cost[n, places] += found.cost
                bound[n, places] += found.bound
                usage[self.rows_of_pool[n], places] += found.usage.T
            else:
                cost[n, places] = np.inf if (found.cost == np.inf).any() else -np.inf
        shares = self.run.comm.gather((cost, bound, usage))
        cost, bound, usage = (np.hstack(tables) for tables in zip(*shares, strict=True))
        if not np.isfinite(cost).all():
            return float(cost.min() if np.isfinite(cost.max()) else cost.max())
        return Response(
            prices, cost, bound, usage, dict(zip((job[2] for job in work), solutions, strict=True))
        )
