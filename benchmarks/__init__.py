"""Generated epidemics, the benchmark harness behind `epistock.bench`, and the current results."""

from epistock.benchmarks.generator import epidemic

__all__ = ["epidemic"]
