"""Distributions and quadrature rules. Nothing here knows a solver."""
