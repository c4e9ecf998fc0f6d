"""The Gaussian copula: correlated standard normals as combinations of independent ones."""

import math
from collections.abc import Mapping, Sequence

from sympy import Symbol

SINGULAR = 1e-10  # a conditional variance below this is none


def loadings(
    symbols: Sequence[Symbol], correlations: Mapping[tuple[Symbol, Symbol], float]
) -> dict[Symbol, dict[Symbol, float]]:
    """The Cholesky factor, by rows and without its zeros.

    Each parameter's normal score is a sum over independent ones, named after the parameter that
    brought them in. One that the earlier ones fix, as at a correlation of 1, brings none.
    """
    rows: dict[Symbol, dict[Symbol, float]] = {}
    for symbol in symbols:
        row: dict[Symbol, float] = {}
        for earlier, known in rows.items():
            explained = sum(share * known.get(source, 0) for source, share in row.items())
            rest = correlations.get((earlier, symbol), 0) - explained
            if earlier in known and abs(rest) > 1e-14:
                row[earlier] = rest / known[earlier]
        if (variance := 1 - sum(share**2 for share in row.values())) > SINGULAR:
            row[symbol] = math.sqrt(variance)
        rows[symbol] = row
    return rows
