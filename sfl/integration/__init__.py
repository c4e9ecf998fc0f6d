"""The probability of the feasible region, with its error: the methods, and the choice of one."""
