"""Certified plans for stocking and distributing medical supplies in an epidemic.

result = epistock.solve(epistock.load("wuhan"), scenarios=200)
result.storage, result.costs, result.gap
"""

import lazy_loader

__version__ = "0.2.0"

# Names are imported on first use, so that `import epistock` and `epistock --help` load nothing heavy.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("benchmarks", "data", "figures", "model", "solvers")]
