"""A graph of operations, run on many points with one NumPy call for all that are alike."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sfl.runtime.quadrature import Array

FEWEST_POINTS, MOST_POINTS, MOST_VALUES = 16, 4096, 2**17  # at a time, to stay in the cache


class Schedule:
    """Fills a table that has a row for each number, each input, and each operation.

    A stage is a function and the rows of its operands, (operand, operation). It fills new rows.
    """

    def __init__(
        self,
        numbers: Array,
        inputs: Array,  # the columns of a point that are used
        stages: Sequence[tuple[Callable[..., Any], Array]],
        outputs: Array,  # rows
    ) -> None:
        self._numbers, self._inputs, self._outputs = numbers[:, None], inputs, outputs
        self._stages, self.rows = [], len(numbers) + len(inputs)
        for function, operands in stages:
            first, self.rows = self.rows, self.rows + operands.shape[1]
            self._stages.append((function, operands, slice(first, self.rows)))
        self._chunk = min(max(MOST_VALUES // max(self.rows, 1), FEWEST_POINTS), MOST_POINTS)

    @np.errstate(all="ignore")
    def __call__(self, points: Array) -> Array:
        shape, first = points.shape[:-1], len(self._numbers)
        points = points.reshape(math.prod(shape), points.shape[-1]).T
        results, table = np.empty((len(self._outputs), points.shape[1])), np.empty((0, 0))
        for start in range(0, points.shape[1], self._chunk):
            some = points[self._inputs, start : start + self._chunk]
            if table.shape[1] != some.shape[1]:
                table = np.empty((self.rows, some.shape[1]))
                table[:first] = self._numbers
            table[first : first + len(some)] = some
            for function, operands, rows in self._stages:
                function(*table.take(operands, axis=0), out=table[rows])
            results[:, start : start + self._chunk] = table.take(self._outputs, axis=0)
        return results.T.reshape(*shape, len(self._outputs))
