"""The paper's nested bounds (eq. 2, 3), under a rule that adapts, and with checks."""

from sfl.integration.nested.integrator import Nested

__all__ = ["Nested"]
