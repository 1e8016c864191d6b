"""Shortage penalties: their terms, convexity checks and derivatives."""
