"""Whether the plant can run at a point, and how far it is from the limit: many points at once."""

from sfl.margins.margins import Margins

__all__ = ["Margins"]
