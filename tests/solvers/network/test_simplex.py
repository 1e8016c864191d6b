"""The network simplex against HiGHS, cases solved by hand, and the optimality conditions."""

from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment, linprog

from epistock.solvers.network import simplex, simplex_pivots


class Solution(NamedTuple):
    tree: np.ndarray
    flow: np.ndarray
    """By arc."""
    potential: np.ndarray
    status: np.ndarray
    pivots: int


def solve(graph, cost, demand, start=None):
    cost, demand = np.atleast_2d(cost), np.atleast_2d(demand)
    tree = np.full(demand.shape, -1, np.int32) if start is None else np.array(start, np.int32, ndmin=2)
    flow, potential = np.full((2, *demand.shape), np.nan)
    status = np.full(len(demand), -1, np.int8)
    pivots = simplex.solve(graph, cost, demand, tree, flow, potential, status)
    by_arc = np.zeros((len(demand), len(graph.tails)))
    np.put_along_axis(by_arc, tree[:, :-1], flow[:, :-1], axis=1)
    return Solution(tree, by_arc, potential, status, pivots)


def incidence(graph):
    matrix, arcs = np.zeros((len(graph.first_tree), len(graph.tails))), np.arange(len(graph.tails))
    matrix[graph.heads, arcs], matrix[graph.tails, arcs] = 1, -1
    return matrix[:-1]


def random_graph(rng, nodes, extra_arcs):
    """A graph with parallel and antiparallel arcs, and one of its spanning trees."""
    order = np.append(nodes - 1, rng.permutation(nodes - 1))
    first = np.append(order[1:], rng.integers(nodes, size=extra_arcs))
    parents = order[rng.integers(np.arange(1, nodes))]
    second = np.append(parents, (first[nodes - 1 :] + rng.integers(1, nodes, extra_arcs)) % nodes)
    flip = rng.random(len(first)) < 0.5
    tree = np.zeros(nodes, int)
    tree[order[1:]] = np.arange(nodes - 1)
    return simplex.new_graph(np.where(flip, first, second), np.where(flip, second, first), nodes), tree


def assert_proven(graph, cost, demand, solution):
    """Each scenario's certificate holds, to a tolerance relative to the terms involved."""
    matrix = incidence(graph)
    costs = np.broadcast_to(cost, solution.flow.shape)
    for k, (flow, potential) in enumerate(zip(solution.flow, solution.potential, strict=True)):
        rise, wanted = potential[:-1] @ matrix, np.atleast_2d(demand)[k, :-1]
        assert potential[-1] == 0
        assert solution.status[k] != simplex.FAILED
        if solution.status[k] == simplex.INFEASIBLE:
            assert rise.max() <= 0
            assert sum(map(Fraction, potential[:-1] * wanted)) > 0
            continue
        arcs = solution.tree[k, :-1]
        paths = np.abs(np.linalg.inv(matrix[:, arcs]))
        assert flow.min() >= 0
        flow_terms = np.abs(matrix[:, arcs]) @ paths @ np.abs(wanted)
        assert np.all(np.abs(matrix @ flow - wanted) <= 2e-12 * flow_terms)
        if solution.status[k] == simplex.OPTIMAL:
            slack = 1e-13 * np.abs(costs[k, arcs]) @ paths @ np.abs(matrix)
            assert np.all(costs[k] - rise >= -slack)
            assert np.all(np.abs(costs[k] - rise)[arcs] <= slack[arcs])


def test_a_case_solved_by_hand():
    # Node 0 holds 5 units. Nodes 1 and 2 get them for 1 and 2, or go short for 10 and 4.
    graph = simplex.new_graph([0, 0, 3, 3, 0], [1, 2, 1, 2, 3], 4)
    solution = solve(graph, [1.0, 2, 10, 4, 0], [[-5.0, 3, 4, 0], [-5, 1, 1, 0], [-5, 7, 1, 0]])
    assert solution.status.tolist() == [simplex.OPTIMAL] * 3
    assert solution.flow.tolist() == [[3, 2, 0, 2, 0], [1, 1, 0, 0, 3], [5, 0, 2, 1, 0]]
    assert solution.potential.tolist() == [[2, 3, 4, 0], [0, 1, 2, 0], [9, 10, 4, 0]]


@pytest.fixture(params=["usual rules", "Bland's rule"])
def rule(request, monkeypatch):
    if request.param == "Bland's rule":
        monkeypatch.setattr(simplex, "_DEGENERATE_PIVOTS_PER_ARC", 0)


@pytest.mark.usefixtures("rule")
def test_statuses_and_optima_are_those_of_highs():
    seen = set()
    for seed in range(120):
        rng = np.random.default_rng(seed)
        nodes = rng.integers(2, 25)
        graph, tree = random_graph(rng, nodes, rng.integers(6 * nodes))
        cost = rng.integers(-(seed % 2), 6, (3 if seed % 3 else 1, len(graph.tails))).astype(float)
        demand = rng.integers(-3, 4, (3, nodes)) * rng.integers(2, size=(3, nodes)) / 10
        solution = solve(graph, cost, demand, [tree, np.full(nodes, -1), tree])
        assert_proven(graph, cost, demand, solution)
        for k, status in enumerate(solution.status):
            own_cost = cost[k % len(cost)]
            rows = {"A_eq": incidence(graph), "b_eq": demand[k, :-1]}
            reference = linprog(own_cost, **rows)
            if reference.status == 0:
                assert status == simplex.OPTIMAL
                assert own_cost @ solution.flow[k] == pytest.approx(reference.fun, abs=1e-9)
            else:
                is_feasible = linprog(0 * own_cost, **rows).status == 0
                assert status == (simplex.UNBOUNDED if is_feasible else simplex.INFEASIBLE)
            seen.add(status)
    assert seen == {simplex.OPTIMAL, simplex.INFEASIBLE, simplex.UNBOUNDED}


def badly_scaled(seed):
    """A feasible and bounded problem with many ties, in which some supplies stand for "no limit"."""
    rng = np.random.default_rng(seed)
    nodes = rng.integers(3, 60)
    inner, tree = random_graph(rng, nodes, rng.integers(5 * nodes))
    others, ground = np.arange(nodes - 1), np.full(nodes - 1, nodes - 1)
    graph = simplex.new_graph(np.r_[inner.tails, others, ground], np.r_[inner.heads, ground, others], nodes)
    cost = rng.choice(np.append(10 ** rng.uniform(-6, 8, 6), 0), (4 if seed % 2 else 1, len(graph.tails)))
    demand = rng.choice(np.append(10 ** rng.uniform(-3, 10, 4), 0), (4, nodes))
    demand *= rng.choice([-1, 1], demand.shape)
    demand[:, rng.random(nodes) < 0.1] = -rng.choice([1e12, 1e15])
    return graph, cost, demand, [tree, np.full(nodes, -1)] * 2


@pytest.mark.usefixtures("rule")
def test_badly_scaled_problems_are_solved():
    for seed in range(200):
        graph, cost, demand, start = badly_scaled(seed)
        solution = solve(graph, cost, demand, start)
        assert np.all(solution.status == simplex.OPTIMAL)
        assert_proven(graph, cost, demand, solution)


@pytest.mark.parametrize("seed", range(3))
def test_a_degenerate_assignment_takes_few_pivots(seed):
    rng, side = np.random.default_rng(seed), 80
    workers, jobs = np.divmod(np.arange(side * side), side)
    cost = [workers * jobs, rng.integers(3, size=side * side), 0 * jobs][seed].astype(float)
    solution = solve(simplex.new_graph(workers, side + jobs, 2 * side), cost, np.repeat([-1.0, 1], side))
    table = cost.reshape(side, side)
    assert solution.status[0] == simplex.OPTIMAL
    assert cost @ solution.flow[0] == table[linear_sum_assignment(table)].sum()
    assert solution.pivots < side * side


def test_the_pivot_limit_is_reported(monkeypatch):
    monkeypatch.setattr(simplex, "_PIVOTS_PER_ARC", 0)
    assert np.all(solve(*badly_scaled(0)).status == simplex.FAILED)


def test_a_huge_limit_does_not_blur_small_amounts():
    graph = simplex.new_graph([0, 1, 0, 1, 3], [2, 2, 3, 3, 2], 4)
    for start in ([0, 1, 4, 0], [0, 3, 1, 0], [-1] * 4):
        solution = solve(graph, [2.0, 1, 0, 0, 9], [-1e15, -0.01, 0.03, 0], start)
        assert solution.flow[0, [0, 1, 3, 4]] == pytest.approx([0.02, 0.01, 0, 0], abs=1e-16)


def test_only_rounding_is_forgiven():
    graph = simplex.new_graph([0, 0, 0], [1, 2, 3], 4)
    solution = solve(graph, [1.0, 1, 0], [[-0.3, 0.1, 0.2 + extra, 0] for extra in (0, 1e-14, 1e-9)])
    assert solution.status.tolist() == [simplex.OPTIMAL, simplex.OPTIMAL, simplex.INFEASIBLE]
    cycle = simplex.new_graph([0, 1, 2], [1, 2, 0], 3)
    solution = solve(cycle, [[0.3, -0.1, -0.2], [0.3, -0.1, -0.2 - 1e-12]], np.zeros((2, 3)))
    assert solution.status.tolist() == [simplex.OPTIMAL, simplex.UNBOUNDED]


def test_a_tiny_cost_breaks_a_tie():
    graph = simplex.new_graph([0, 0, 2], [1, 1, 0], 3)
    cost, demand = np.array([1.0, 1, 1e4]), [0.0, 1, 0]
    first = solve(graph, cost, demand)
    second = solve(graph, cost + 1e-9 * first.flow, demand, first.tree)
    assert second.flow[0, :2].tolist() == first.flow[0, 1::-1].tolist()


def test_an_optimal_tree_needs_no_pivot():
    graph, cost, demand, _ = badly_scaled(1)
    first = solve(graph, cost, demand)
    second = solve(graph, cost, demand, first.tree)
    assert (first.pivots > 0, second.pivots) == (True, 0)
    assert np.array_equal(first.potential, second.potential)


def test_scenarios_start_from_similar_ones_if_their_own_trees_are_missing_or_far_off():
    # Ten sources of one unit each serve node 10, the cheapest first.
    sources = np.arange(10)
    graph = simplex.new_graph(np.r_[sources, sources, 10], np.repeat([10, 11], [10, 11]), 12)
    cost, wanted = np.r_[sources + 1.0, np.zeros(11)], np.array([9, 0, 8, 1, 7, 2, 6, 3, 5, 4]) + 0.5
    demand = np.c_[-np.ones((10, 10)), wanted, np.zeros(10)]
    solution = solve(graph, cost, demand)
    assert np.array_equal(solution.flow[:, :10], np.clip(wanted[:, None] - sources, 0, 1))
    assert solution.pivots == solve(graph, cost, demand[0]).pivots
    nearly_alike = demand[0] - np.outer([0, 0.1, 0.2], np.arange(12) == 10)
    assert solve(graph, cost, nearly_alike, [solution.tree[0], [-1] * 12, [-1] * 12]).pivots == 0
    far_off = solve(graph, cost, demand[[0] * 10], solution.tree[[1] * 10])
    assert np.array_equal(far_off.flow, solution.flow[[0] * 10])
    assert far_off.pivots <= 2 * solve(graph, cost, demand[0], solution.tree[1]).pivots


@pytest.mark.parametrize("random_costs", [False, True])
def test_hubs_with_more_ties_than_the_ratio_test_compares(random_costs):
    rng, hubs, leaves = np.random.default_rng(0), 4, 2 * simplex_pivots._TIES_PER_PIVOT
    hub, leaf = np.divmod(np.arange(hubs * leaves), leaves)
    ground = hubs + leaves
    graph = simplex.new_graph(np.r_[hub, :hubs], np.r_[hubs + leaf, [ground] * hubs], ground + 1)
    prices = rng.integers(1, 4, (3 if random_costs else 1, hubs))
    cost = np.c_[prices[:, hub] + leaf % 2, 0.0 * prices]
    demand = np.c_[-rng.uniform(0.2, 0.4, (3, hubs)) * leaves, rng.random((3, leaves + 1))]
    solution = solve(graph, cost, demand)
    assert_proven(graph, cost, demand, solution)
    for k, own_cost in enumerate(np.broadcast_to(cost, solution.flow.shape)):
        reference = linprog(own_cost, A_eq=incidence(graph), b_eq=demand[k, :-1])
        assert own_cost @ solution.flow[k] == pytest.approx(reference.fun, rel=1e-9)


def test_threads_share_a_graph():
    graph, cost, demand, _ = badly_scaled(2)
    demand = np.tile(demand, (50, 1))
    with ThreadPoolExecutor(2) as pool:
        flows = list(pool.map(lambda _: solve(graph, cost, demand).flow, range(4)))
    assert all(np.array_equal(flow, flows[0]) for flow in flows)


@pytest.mark.parametrize("start", [[0, 0, 0], [1, 1, 0], [7, 1, 0], [0, -1, 0]])
def test_a_start_that_is_no_tree_is_replaced(start):
    graph = simplex.new_graph([1, 2], [0, 1], 3)
    assert solve(graph, [1.0, 1], [1.0, 2, 0], start).flow.tolist() == [[1, 3]]


@pytest.mark.parametrize("number", [np.nan, np.inf])
def test_a_demand_that_is_not_finite_fails_alone(number):
    solution = solve(simplex.new_graph([1], [0], 2), [1.0], [[number, 0], [1, number]])
    assert solution.status.tolist() == [simplex.FAILED, simplex.OPTIMAL]


def test_bad_graphs_and_shapes_are_refused():
    with pytest.raises(ValueError, match="two different nodes"):
        simplex.new_graph([0, 0], [0, 1], 2)
    with pytest.raises(ValueError, match="Node 0 is not connected"):
        simplex.new_graph([1], [2], 3)
    with pytest.raises(ValueError, match="cost must be"):
        solve(simplex.new_graph([1], [0], 2), [1.0, 2], [1.0, 0])
    with pytest.raises(ValueError, match="finite"):
        solve(simplex.new_graph([1], [0], 2), [np.nan], [1.0, 0])
