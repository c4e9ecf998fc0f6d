"""The plant: a model made ready for solvers, with ranges, first guesses, scales and an order."""

from sfl.plant.choice import BUDGET
from sfl.plant.plant import Dimension, Plant
from sfl.plant.preparation import prepare

__all__ = ["BUDGET", "Dimension", "Plant", "prepare"]
