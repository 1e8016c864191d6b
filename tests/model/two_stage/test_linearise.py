import numpy as np
import pyomo.environ as pyo

from epistock.model.two_stage.linearise import Lineariser


def test_nested_multiples_keep_every_factor():
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var([0, 1]), pyo.Param(mutable=True)
    linearise = Lineariser({id(m.p): np.array([3.0, 5.0])})
    terms, constant = linearise(2 * (m.p * (m.x[0] + 7 * m.x[1] + 1)), m.x)
    assert [terms[id(x)].tolist() for x in m.x.values()] == [[6, 10], [42, 70]]
    assert constant.tolist() == [6, 10]
