"""The compiled kernel against plain dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

import epistock
from epistock.solvers.network import barrier, elimination, laplacian
from epistock.solvers.network.interior import Flows
from epistock.solvers.phm.network import SupplyNetwork
from support import small_case


def network(hospitals, days, pieces=1, lasts=True, with_plan=False):
    return SupplyNetwork(
        (pieces, hospitals, days), lasts, ((True,) * days, (True,) * days, (True,) * hospitals), with_plan
    )


@given(
    shape=st.tuples(st.integers(1, 9), st.integers(1, 5), st.integers(1, 3), st.booleans(), st.booleans()),
    is_curved=st.booleans(),
)
def test_a_newton_step_and_the_schur_complement_match_a_dense_solve(shape, is_curved):
    graph, rng, lanes = network(*shape).graph, np.random.default_rng(sum(shape)), 3
    systems = laplacian.new_system(graph, 1, lanes, is_curved)
    system = laplacian.batch_of(systems, 0)
    arcs, pairs = len(graph.tails), graph.pairs
    stiffness = system.conductance[:] = 10 ** rng.uniform(-2, 2, system.conductance.shape)
    force = system.flow[:] = rng.normal(size=system.flow.shape)
    imbalance = system.potential[:] = rng.normal(size=system.potential.shape)
    t, w = rng.normal(size=(2, pairs, lanes))
    hessian = np.concatenate([t * t + 1, t * w, w * w + 1])[: len(system.coupling)]
    laplacian.factorise(graph, system, hessian)
    laplacian.begin(graph, system)
    laplacian.finish(graph, system)
    first = int(graph.plan_nodes.min())
    graph = graph._replace(first_shared=first)
    own, shared = np.zeros(shape[0]), np.empty((shape[0], 1, len(imbalance) - 1 - first, lanes))
    point = barrier.Point(*[np.ones((1, shape[0], lanes))] * 10)
    barrier.schur_complement(graph, point, systems, np.ones((1, lanes)), own, shared)

    incidence = (np.eye(len(imbalance))[:, graph.heads] - np.eye(len(imbalance))[:, graph.tails])[:-1]
    response = 0
    for k in range(lanes):
        curvature = np.diag(stiffness[:, k])
        if is_curved:
            tt, tw, ww = (np.diag(part) for part in hessian[:, k].reshape(3, -1))
            curvature[: 2 * pairs, : 2 * pairs] += np.block([[tt, tw], [tw, ww]])
        inverse = np.linalg.inv(
            np.block([[curvature, -incidence.T], [incidence, 0 * incidence @ incidence.T]])
        )
        expected = inverse @ np.concatenate([force[:, k], imbalance[:-1, k]])
        assert np.concatenate([system.flow[:, k], system.potential[:-1, k]]) == pytest.approx(
            expected, abs=1e-7
        )
        response += inverse[np.ix_(arcs + graph.plan_nodes, arcs + graph.plan_nodes)]
    shared = shared.reshape(shape[0], -1)
    assert np.diag(own) + shared @ shared.T == pytest.approx(response, abs=1e-7)


@pytest.mark.parametrize("lasts", [False, True])
def test_the_factor_grows_linearly_with_the_hospitals(lasts):
    small, large = (len(network(hospitals, 14, lasts=lasts).graph.neighbours) for hospitals in (50, 500))
    assert large <= 10 * small


def test_rounding_does_not_lift_a_cut_where_donations_just_meet_the_demand():
    patients = np.array([[30_000.0], [70_000.0]])
    case = small_case(
        2, patients=patients, donation_limits=1e5, penalties=1e5, prices=1e5, purchase_limits=1e4
    )
    scenarios = epistock.Scenarios.of(case, np.tile(patients, (200, 1, 1)))
    (part,) = epistock.problem(case, scenarios=scenarios).second_stages
    flows = Flows(part.network, part.block.form)
    # Any worth of a unit up to the penalty is optimal, and the cost without stock is zero.
    worth = np.random.default_rng(0).uniform(0, 1e5, (200, 1))
    intercept, _ = flows.cuts(worth * (flows.demand > 0))
    assert -1e-4 < intercept.min() <= intercept.max() <= 0


def test_a_long_reusable_supply_keeps_its_schur_complement_among_the_plan_nodes():
    case = small_case(30, 20, kinds=["reusable"], purchase_limits=5, donation_limits=5)
    (part,) = epistock.problem(case, scenarios=1).second_stages
    net = part.network
    graph, order = elimination.ordered(net.tails, net.heads, net.node_count, 0, net.plan_nodes)
    assert sorted(order[-31:]) == [*sorted(net.plan_nodes), net.node_count - 1]
    assert graph.first_reached == net.node_count - 31
