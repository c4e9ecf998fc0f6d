"""The flexibility index: how far a box or an ellipsoid can grow within the feasible region."""

from sfl.analyses.index.analysis import find_limit
from sfl.analyses.index.limit import Limit
from sfl.analyses.index.shapes import Box, Ellipsoid, Shape

__all__ = ["Box", "Ellipsoid", "Limit", "Shape", "find_limit"]
