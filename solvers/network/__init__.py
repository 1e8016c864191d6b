"""Compiled solvers for a second stage that is a flow network.

subproblems.py  the way in: scenarios at a fixed plan, with their costs and cuts
simplex*.py     the network simplex method, for linear costs
interior.py     the interior-point method, for convex costs and for `schur`
barrier.py      its compiled passes
laplacian.py    its Newton system, which `phm` shares
elimination.py  the order in which that system's nodes are eliminated
lanes.py        scenarios side by side, for vector instructions

In the medical model the hospital-days are eliminated first, so the work for one scenario is linear in the hospitals.
Only the Schur complement is quadratic. Limits are cut to the largest possible need, so that
inf and 1e12 behave like any other limit.
"""
