"""The stochastic variational inequality (22), for inspection: 0 <= w, 0 <= G(w), and w . G(w) = 0.

These are the optimality conditions of the smooth model (19), written plainly and apart from the kernel.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.medical.deliveries import Deliveries
from epistock.model.medical.problem import MedicalProblem
from epistock.model.two_stage.problem import Problem
from epistock.solvers.phm.paper_model import difference_from_paper, shortage


class Iterate(NamedTuple):
    """The unknown w of (22), or a value of G, in its parts. The last six have the scenario as first axis."""

    storage: Array
    """x: hospital x supply."""
    lambda_limit: Array
    """The multipliers of (4), by supply."""
    lambda_capacity: Array
    """The multipliers of (5): hospital x supply."""
    purchased: Array
    donated: Array
    from_stock: Array
    """y, z and s: hospital x supply x day."""
    pi_purchase: Array
    pi_donation: Array
    """pi_y and pi_z: supply x day."""
    pi_stock: Array
    """pi_s: hospital x supply."""

    @classmethod
    def zeros(cls, problem: MedicalProblem) -> "Iterate":
        """All zeros, in the shapes of `problem`."""
        k = len(problem.scenarios)
        i, j, t = problem.instance.shape
        shapes = (i, j), (j,), (i, j), *[(k, i, j, t)] * 3, (k, j, t), (k, j, t), (k, i, j)
        return cls(*map(np.zeros, shapes))

    def vector(self) -> Array:
        """The parts, flattened and joined in order."""
        return np.concatenate([part.ravel() for part in self])


def price_zero_limits(problem: MedicalProblem, w: Iterate) -> None:
    """Give each limit of zero, which the kernel leaves out, the least multiplier that satisfies (22)."""
    svi = SVI(problem)
    case = problem.instance
    g = svi.split(svi.map(w))
    no_room = case.capacities == 0
    no_budget = case.storage_limit == 0
    w.pi_purchase[:] += (case.purchase_limits == 0) * np.maximum(-g.purchased.min(axis=1), 0)
    w.pi_donation[:] += (case.donation_limits == 0) * np.maximum(-g.donated.min(axis=1), 0)
    w.pi_stock[:] += (no_room | no_budget) * np.maximum(-g.from_stock.min(axis=3), 0)
    gain = np.maximum(-svi.split(svi.map(w)).storage, 0)
    w.lambda_capacity[:] += no_room * gain
    w.lambda_limit[:] += no_budget * (~no_room * gain).max(axis=0)


class SVI:
    """The system (22) of a problem that was posed with `smoothing`. Points are vectors or `Iterate`s."""

    def __init__(self, problem: Problem) -> None:
        if isinstance(problem, MedicalProblem) and problem.is_extended:
            raise InputError(
                "The SVI (22) belongs to the paper's model, without stock on hand, storable supplies, "
                "lead times, packs, warehouses or a budget."
            )
        if not isinstance(problem, MedicalProblem) or problem.customize or not problem.mu:
            raise InputError(
                "The SVI (22) belongs to the smooth medical model. Pose the problem with smoothing=MU."
            )
        if problem.risk and not problem.risk.is_neutral:
            raise InputError("The SVI (22) is about the expected cost. Pose the problem with risk='none'.")
        if difference := difference_from_paper(problem):
            raise InputError(f"The SVI (22) does not describe this problem: {difference}.")
        self.problem = problem
        self._zeros = Iterate.zeros(problem)
        self.size = sum(part.size for part in self._zeros)
        """The number of unknowns, as in Table 6."""

    def split(self, point: Array | Iterate) -> Iterate:
        """The named parts of a vector."""
        vector = point.vector() if isinstance(point, Iterate) else np.asarray(point, float)
        if vector.shape != (self.size,):
            raise InputError(f"A point of this SVI has {self.size} entries, not the shape {vector.shape}.")
        parts = np.split(vector, np.cumsum([part.size for part in self._zeros])[:-1])
        return Iterate(*(part.reshape(like.shape) for part, like in zip(parts, self._zeros, strict=True)))

    def map(self, point: Array | Iterate) -> Array:
        """G(w). The row of a limit that is inf is inf."""
        problem = self.problem
        case = self.problem.instance
        w = self.split(point)
        slope = self._penalty_derivatives(w)[0]
        # Q of (20): a delivery relieves the shortage of its own day, and of later days if the supply lasts.
        covers = [rule.cover(slope[:, :, j, ::-1])[:, :, ::-1] for j, rule in enumerate(case.rules)]
        relief = np.stack(covers, axis=2)
        transport = case.transport_prices[:, :, None]
        stock_worth = np.tensordot(problem.probability, w.pi_stock, 1)
        return Iterate(
            case.reserve_prices + w.lambda_limit + w.lambda_capacity - stock_worth,
            case.storage_limit - w.storage.sum(axis=0),
            case.capacities - w.storage,
            transport + (problem.prices + w.pi_purchase)[:, None] - relief,
            transport + w.pi_donation[:, None] - relief,
            w.pi_stock[..., None] - relief,
            case.purchase_limits - w.purchased.sum(axis=1),
            case.donation_limits - w.donated.sum(axis=1),
            w.storage - w.from_stock.sum(axis=3),
        ).vector()

    def jacobian(self, point: Array | Iterate) -> sparse.csr_array:
        """The derivative of G."""
        case = self.problem.instance
        probability = self.problem.probability
        k = len(probability)
        i, j, t = case.shape
        eye = sparse.eye_array
        kron = partial(sparse.kron, format="csr")

        def total(before: int, over: int, after: int) -> sparse.csr_array:
            """The sum over the middle one of three axes."""
            return kron(eye(before), kron(np.ones((1, over)), eye(after)))

        covers = sparse.block_diag([sparse.csr_array(rule.cover(np.eye(t), axis=0)) for rule in case.rules])
        cover = kron(eye(k * i), covers)
        c = cover.T @ sparse.diags_array(self._penalty_derivatives(self.split(point))[1].ravel()) @ cover
        budget = total(1, i, j)
        daily = total(k, i, j * t)
        used = total(k * i * j, t, 1)
        mean = kron(probability[None], eye(i * j))
        copies = total(1, k, i * j).T
        _ = None
        rows = [
            [_, budget.T, eye(i * j), _, _, _, _, _, -mean],
            [-budget, _, _, _, _, _, _, _, _],
            [-eye(i * j), _, _, _, _, _, _, _, _],
            [_, _, _, c, c, c, daily.T, _, _],
            [_, _, _, c, c, c, _, daily.T, _],
            [_, _, _, c, c, c, _, _, used.T],
            [_, _, _, -daily, _, _, _, _, _],
            [_, _, _, _, -daily, _, _, _, _],
            [copies, _, _, _, _, -used, _, _, _],
        ]
        return sparse.block_array(rows, format="csr")

    def residual(self, point: Array | Iterate) -> float:
        """eta of (34). It is relative to the size of w, so a small value does not mean a small gap."""
        w = self.split(point)
        violation = self.split(np.minimum(w.vector(), self.map(w)))

        def norms(parts: Iterate) -> Array:
            by_scenario = sum((part**2).reshape(len(part), -1).sum(axis=1) for part in parts[3:])
            return np.sqrt(np.append(sum((part**2).sum() for part in parts[:3]), by_scenario))

        return float((norms(violation) / (1 + norms(w))).max())

    def _penalty_derivatives(self, w: Iterate) -> Array:
        """The penalty cost's slope and curvature in the shortage: 2 x scenario x hospital x supply x day."""
        problem = self.problem
        case = self.problem.instance
        deliveries = Deliveries(w.purchased, w.donated, w.from_stock)
        found = np.zeros((2, *w.purchased.shape))
        for j, penalty in enumerate(problem.penalties):
            short = shortage(problem, j, deliveries)
            demand = problem.demand(j)
            for piece in penalty.pieces:
                jet = piece.derivatives(short - piece.threshold(demand), demand, problem.mu)
                found[:, :, :, j] += jet.parts[1:]
        return found * case.penalties[:, :, None] * case.penalty_weights
