"""One supply's decisions on one morning: the optimum of its window, in amounts that someone can order and move."""

import math
from dataclasses import replace

import numpy as np

from epistock.model.arrays import Array
from epistock.model.medical.accounts import DONATED, FROM_STOCK, PURCHASED, SHIPPED, TRANSFERRED
from epistock.model.medical.decision import Decision
from epistock.model.medical.problem import MedicalProblem
from epistock.model.medical.state import State
from epistock.model.medical.window import DayProgram, Outlook, Window
from epistock.solvers.highs.repeated import RepeatedLp

_WHOLE = 1e-6
"""An amount this near to a whole number of packs is that number, but for a solver's tolerance."""
_ROUNDINGS = 1.0, 0.5, _WHOLE
"""The part of a pack above which an amount is rounded up: never, from a half, and always."""
_CHEAPER = 1e-9
"""A larger amount must save this share of the cost, or else the saving is a solver's tolerance."""


class SupplyPlanner:
    """It keeps the window of one supply, and the solver's last basis, from one morning to the next."""

    def __init__(self, problem: MedicalProblem, supply: int) -> None:
        case = problem.instance
        self._problem = problem
        self._supply = supply
        self._hospitals = len(case.hospitals)
        self._is_stored = case.rules[supply].is_stored
        self._piece = 1.0 if case.rules[supply].is_reused else 0.0
        """What moves as one, or 0 if any amount can be moved."""
        self._pack = float(case.pack_size[supply]) or self._piece
        self._windows: list[Window] = []
        self._lp = RepeatedLp()

    def decide(self, state: State, outlook: Outlook) -> Decision:
        """Today's decisions, without the axis of the supplies."""
        own, pooled = np.split(np.maximum(state.stock[:, self._supply], 0), [self._hospitals])
        outlook = replace(
            outlook,
            purchase_limits=_rounded_down(outlook.purchase_limits, self._pack),
            donation_limits=_rounded_down(outlook.donation_limits, self._piece),
        )
        posed = self._window(len(outlook.penalty_weights), pooled > 0).pose(state, outlook)
        point = self._best(posed)
        # Each flow is rounded in turn, and those after it adapt.
        for flow, unit, limit in (
            (PURCHASED, self._pack, outlook.purchase_limits[0, 0]),
            (DONATED, self._piece, outlook.donation_limits[0, 0]),
            (SHIPPED, self._piece, pooled),
            (TRANSFERRED, self._piece, np.inf),
        ):
            if unit:
                posed, point = self._made_whole(posed, point, flow.variable, unit, limit)

        def today(variable: str, unit: float = 0.0) -> Array:
            amounts = np.maximum(posed.amounts(variable, point), 0)
            return np.asarray(unit * np.round(amounts / unit)) if unit else amounts

        shipped = today(SHIPPED.variable, self._piece)
        drawn = today(FROM_STOCK.variable)
        from_stock = drawn - shipped.sum(axis=0)
        from_stock[from_stock <= _CHEAPER * drawn] = 0
        if self._piece:
            from_stock = np.abs(np.ceil(from_stock - _WHOLE))
        used = posed.used(point, outlook.demand[0, :, 0]) if self._is_stored else np.full(len(own), np.inf)
        return Decision(
            ordered=today(PURCHASED.variable, self._pack),
            donated=today(DONATED.variable, self._piece),
            from_stock=np.minimum(from_stock, own),
            shipped=shipped,
            used=np.maximum(used, 0),
            transferred=today(TRANSFERRED.variable, self._piece),
        )

    def _window(self, days: int, stocked: Array) -> Window:
        for window in self._windows:
            if window.serves(days, stocked):
                return window
        self._windows.append(Window(self._problem, self._supply, days, stocked))
        return self._windows[-1]

    def _best(self, posed: DayProgram) -> Array:
        return self._lp.best_point(posed.program, posed.shortages, posed.demand, posed.reluctance)

    def _made_whole(
        self, posed: DayProgram, point: Array, variable: str, unit: float, limit: Array | float
    ) -> tuple[DayProgram, Array]:
        """The program with a variable held at the cheapest of a few roundings, and its best point."""
        packs = np.maximum(posed.amounts(variable, point), 0) / unit
        if (np.abs(packs - packs.round()) <= _WHOLE).all():
            return posed.holding(variable, unit * packs.round()), point
        # Moving nothing is always possible. A rounding may not be, if a hospital passes on what it borrows.
        best = posed.holding(variable, np.zeros(packs.shape))
        least = math.inf
        tried: list[Array] = []
        for threshold in _ROUNDINGS:
            whole = _rounded(packs, threshold, _rounded_down(np.asarray(limit / unit), 1))
            if any(np.array_equal(whole, earlier) for earlier in tried):
                continue
            tried.append(whole)
            held = posed.holding(variable, unit * whole)
            cost = self._lp.least_cost(held.program, held.reluctance)
            if cost + _CHEAPER * abs(cost) < least:
                best = held
                least = cost
        return best, self._best(best)


def _rounded_down(amounts: Array, unit: float) -> Array:
    """Whole multiples of `unit`, unless that is 0."""
    return np.asarray(unit * np.floor(amounts / unit + _WHOLE)) if unit else amounts


def _rounded(packs: Array, threshold: float, most: Array) -> Array:
    """Whole numbers whose sums over the last axis are at `most` this. The largest remainders are rounded up first."""
    whole = _rounded_down(packs, 1)
    remainder = np.round((packs - whole) / _WHOLE) * _WHOLE  # so that noise does not rank equal ones
    rank = np.argsort(-remainder, axis=-1, kind="stable").argsort(axis=-1)
    room = most - whole.sum(axis=-1)
    return np.asarray(whole + ((remainder > threshold) & (rank < np.asarray(room)[..., None])))
