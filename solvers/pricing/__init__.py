"""Rows that hold in expectation, met at a fixed plan by pricing them (Dantzig and Wolfe, 1960).

At given multipliers the scenarios are independent again, and a network stays a network. Any multipliers give a
lower bound, and a mixture of the solutions at several gives a point that meets the rows.

search.py     the multipliers to try, what the scenarios answer, and the mixture of their answers
bracket.py    the search for one row
lp_search.py  the search for several rows at once, or under a risk measure
pools.py      the passes over the scenarios that a search asks for
mixing.py     the decisions of a mixture, for the certificate
reach.py      how near any plan can come to rows that none meets, and what is in the way
"""
