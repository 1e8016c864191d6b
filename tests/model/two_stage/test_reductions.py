"""Labels survive blocks and reductions, and a reduction leads back to its own problem."""

import numpy as np
import pytest

import epistock
from epistock.model.two_stage.layout import NOWHERE
from epistock.model.two_stage.reductions import EXCESS, Reduction, holding, with_cvar, with_epigraphs
from support import small_case


@pytest.fixture(scope="module")
def form():
    case = small_case(2, 2, supplies=["masks", "gowns"], kinds=["consumable", "storable"], storage_limit=9)
    return epistock.problem(case, scenarios=3, penalty="quadratic").form


def assert_labels_spell_the_names(form):
    for labels, names in ((form.layout.rows, form.row_names), (form.layout.columns, form.column_names)):
        for item, name in enumerate(names):
            index = ",".join(map(str, labels.indices[item]))
            assert name == labels.family_of(item).name + (f"[{index}]" if index else "")


def test_labels_survive_blocks(form):
    blocks = form.blocks() + form.second_stage_blocks()
    assert len(blocks) == 4
    for block in blocks:
        assert_labels_spell_the_names(block.form)


def test_a_chain_of_reductions_leads_back(form):
    plan = np.arange(form.plan_size, dtype=float)
    chain = Reduction.identity(form).then(lambda each: holding(each, plan, plan >= 0))
    chain = chain.then(with_epigraphs).then(lambda each: with_cvar(each, epistock.CVaR(0.5)))
    reduced = chain.form
    assert_labels_spell_the_names(reduced)
    assert reduced.column_names[reduced.layout.columns.find(EXCESS)].tolist() == ["excess_cost"]

    names = reduced.column_names
    own_plan, own_recourse = chain.invert(names[: reduced.plan_size], names[None, reduced.plan_size :])
    assert [*own_plan, *own_recourse[0]] == form.column_names.tolist()
    is_dropped = chain.rows == NOWHERE
    assert form.row_names[is_dropped].tolist() == ["storage_limit[masks]", "storage_limit[gowns]"]
    assert reduced.row_names[chain.rows[~is_dropped]].tolist() == form.row_names[~is_dropped].tolist()


def test_labels_survive_scenarios_that_are_compiled_one_by_one():
    form = epistock.problem("farmer").form
    assert_labels_spell_the_names(form)
    assert len(form.layout.columns.families) > 1
