"""What all parts of one run share: its options, its backend, its clock and its count of solves."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np

from sfl.backend import find_backend
from sfl.options import Options

GRACE = 3.0  # seconds after an interrupt, in which to rate the best design so far
GREED = 3  # times its even share of the time, that one of many jobs may take


class OutOfTime(Exception):
    pass


class Run:
    def __init__(self, options: Options) -> None:
        self.options = options
        self.backend = find_backend(options.backend)
        self.backend.check_solver(options.solver)
        self.random = np.random.default_rng(options.seed)
        self.solves = 0
        self.heading, self.stage = "", "evaluating"  # for the line of progress
        self.interrupted = False
        self.stopped = ""  # why work was cut short, if it was
        self._deadline = time.monotonic() + options.time_limit

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def tick(self, solves: int = 0) -> None:
        """Called before each piece of work, which `OutOfTime` forbids."""
        if self.seconds_left < 0:
            raise OutOfTime
        self.solves += solves
        if self.options.progress is not None:
            work = f", {self.solves:,} solves" if self.solves else ""
            self.options.progress(self.heading + self.stage + work)

    @contextmanager
    def within(self, share: float) -> Iterator[None]:
        """Work that may use `share` of the time left."""
        deadline = self._deadline
        if share < 1:
            self._deadline = time.monotonic() + share * self.seconds_left
        try:
            yield
        finally:
            self._deadline = (
                min(deadline, time.monotonic() + GRACE) if self.interrupted else deadline
            )

    @contextmanager
    def bounded(self, share: float = 1.0) -> Iterator[None]:
        """Work that ends quietly on an interrupt, or once it has used `share` of the time left."""
        with self.within(share):
            try:
                yield
            except OutOfTime:
                limit = f"the time limit of {self.options.time_limit:g} s ran out"
                self.stopped = self.stopped or limit
            except KeyboardInterrupt:
                self.interrupted, self.stopped = True, "the run was interrupted"

    def turn(self, heading: str, turns_left: float) -> AbstractContextManager[None]:
        """One of several jobs, which may use more than its even share of the time, but not all."""
        self.stopped, self.heading, self.stage = "", f"{heading}: ", "evaluating"
        return self.bounded(GREED / (turns_left + GREED - 1))
