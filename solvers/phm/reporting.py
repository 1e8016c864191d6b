"""What leaves the method: its iterate in the paper's variables, and its state in a checkpoint."""

from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.medical.problem import MedicalProblem
from epistock.solvers.core.checkpoint import Checkpoint
from epistock.solvers.core.evaluation import EVALUATION_GAP
from epistock.solvers.phm.hedging import SupplyHedging
from epistock.solvers.phm.incumbents import Incumbents
from epistock.solvers.phm.svi import Iterate, price_zero_limits


def watched(problem: MedicalProblem, hedgings: list[SupplyHedging], mu: float) -> dict[str, Any]:
    """The keys of `Step.state`, for this rank's scenarios."""
    w = Iterate.zeros(problem)
    hospitals, _, days = problem.instance.shape
    multipliers = np.zeros_like(w.pi_stock)
    for j, hedging in enumerate(hedgings):
        network, count, flow, potential = hedging.network, hedging.count, *hedging.solution()
        holders = network.holders
        by_hospital = (len(flow), hospitals, -1)
        w.storage[holders, j], w.lambda_capacity[holders, j] = hedging.consensus[: 2 * count].reshape(2, -1)
        w.lambda_limit[j] = hedging.consensus[2 * count :].sum()
        multipliers[:, holders, j] = hedging.multipliers[:, :count]
        w.purchased[:, :, j, network.purchase_days] = flow[:, network.purchased].reshape(by_hospital)
        w.donated[:, :, j, network.donation_days] = flow[:, network.donated].reshape(by_hospital)
        w.from_stock[:, :, j][:, holders] = flow[:, network.from_stock].reshape(len(flow), count, days)
        w.pi_purchase[:, j, network.purchase_days] = potential[:, network.purchases]
        w.pi_donation[:, j, network.donation_days] = potential[:, network.donations]
        w.pi_stock[:, holders, j] = potential[:, network.stocks]
    if problem.mu and not hedgings[0].supply.is_published:  # the published method keeps those limits
        price_zero_limits(problem, w)
    return {"plan": w.storage, "multipliers": multipliers, "iterate": w, "mu": mu}


def save(checkpoint: Checkpoint, hedgings: list[SupplyHedging], best: Incumbents, mu: float) -> None:
    """Write the iterates and the best plan, if a checkpoint is wanted."""
    if checkpoint.path is None:
        return
    shared = {"mu": np.array(mu), "storage": best.storage, "costs": best.costs, "bounds": best.bounds}
    by_scenario = {}
    for j, hedging in enumerate(hedgings):
        shared[f"{j}.centre"] = hedging.consensus
        by_scenario[f"{j}.hedge"] = hedging.multipliers
        shared[f"{j}.progress"] = np.array([hedging.r, hedging.barrier, hedging.money, hedging.iterations])
        by_scenario[f"{j}.flow"], by_scenario[f"{j}.potential"] = hedging.solution()
    checkpoint.save(shared, by_scenario)


def resume(saved: dict[str, Array], hedgings: list[SupplyHedging], best: Incumbents) -> float:
    """Take up what `save` wrote, and return mu. The best plan is evaluated anew."""
    best.bounds = saved["bounds"]
    for j, hedging in enumerate(hedgings):
        hedging.consensus = saved[f"{j}.centre"]
        hedging.multipliers = saved[f"{j}.hedge"]
        hedging.r, hedging.barrier, hedging.money, iterations = saved[f"{j}.progress"].tolist()
        hedging.iterations = int(iterations)
        for part in hedging.parts:
            part.flow, part.potential = map(part.share.pack, (saved[f"{j}.flow"], saved[f"{j}.potential"]))
        if np.isfinite(saved["costs"][j]):
            best.record(j, hedging.evaluate(saved["storage"][:, j], EVALUATION_GAP))
    return float(saved["mu"])
