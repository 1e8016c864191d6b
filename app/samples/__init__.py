"""Samples of scenarios: growing one, reducing one, and checking a plan on a fresh one."""
