"""A job that kills its worker. It is apart from its test, as workers must import it."""

import contextlib
import os
import signal

from sfl.analyses import verify


def doomed(model, marker, run):
    """The first worker to finish an item is killed there, and leaves its id in `marker`."""
    feasibility = verify._Feasibility(model, run)
    do = feasibility.do

    def do_and_die(item):
        count = do(item)
        with contextlib.suppress(FileExistsError):
            with marker.open("x") as file:
                file.write(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return count

    feasibility.do = do_and_die
    return feasibility
