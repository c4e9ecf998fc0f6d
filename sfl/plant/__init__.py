"""The plant: a model made ready for solvers, with ranges, first guesses, scales and an order."""

from sfl.plant.plant import BUDGET, Dimension, Plant, prepare

__all__ = ["BUDGET", "Dimension", "Plant", "prepare"]
