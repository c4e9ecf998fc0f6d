"""SymPy and blocks in, Python out: to run in process, or to be handed over as a file."""
