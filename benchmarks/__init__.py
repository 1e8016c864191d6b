"""Instance families, the benchmark harness and the current results."""
