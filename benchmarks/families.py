"""Random models whose SF is known in closed form, to calibrate an integrator's error estimate.

A family draws the parameters and places limits on expressions in them so as to hit a target SF.
Controls and states come afterwards, by rewriting limits in ways that leave the region as it was.
"""

from collections import namedtuple
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special, stats

# The center and the spread need only be rough, except for a lone parameter, where they are moments.
Quantity = namedtuple("Quantity", "text cdf center spread")
Limit = namedtuple("Limit", "lo text hi spread")


@dataclass(frozen=True)
class Case:
    family: str
    text: str
    sf: float
    parameters: int
    controls: str  # "none", "linear" or "nonlinear"


class Draft:
    """A model being written. `sf` is the probability that all its limits hold."""

    def __init__(self, random, controls):
        self.random, self.controls, self.sf = random, controls, 1.0
        self.lines, self.limits, self.parameters = [], [], []

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def declare(self, keyword, rest):
        name = f"{keyword[0]}{1 + sum(line.startswith(keyword) for line in self.lines)}"
        self.lines.append(f"{keyword} {name} {rest}")
        return name

    def uncertain(self, text, law):
        name = self.declare("uncertain", f"~ {text}")
        self.parameters.append(Quantity(name, law.cdf, law.mean(), law.std()))
        return self.parameters[-1]

    def continuous(self, *among):
        """A parameter with one of the distributions named, or with any."""
        lo, width = self.random.normal(0, 10), 10 ** self.random.uniform(-1, 1.5)
        (a, b), (peak, sigma) = self.random.uniform(0.8, 5, 2), self.random.uniform(0.1, 0.7, 2)
        hi, mu = lo + width, np.log(width)
        laws = {
            "normal": ((lo, width), stats.norm, (lo, width)),
            "lognormal": ((mu, sigma), stats.lognorm, (sigma, 0, width)),
            "uniform": ((lo, hi), stats.uniform, (lo, width)),
            "triangular": ((lo, lo + peak * width, hi), stats.triang, (peak, lo, width)),
            "beta": ((a, b, lo, hi), stats.beta, (a, b, lo, width)),
            "gamma": ((a, width), stats.gamma, (a, 0, width)),
            "weibull": ((a, width), stats.weibull_min, (a, 0, width)),
            "exponential": ((width,), stats.expon, (0, width)),
            "gumbel": ((lo, width), stats.gumbel_r, (lo, width)),
        }
        name = self.pick(*(among or laws))
        arguments, law, scipy_arguments = laws[name]
        return self.uncertain(call(name, arguments), law(*scipy_arguments))

    def standard(self, y):
        name = self.declare("let", f"= ({y.text} {plus(-y.center)})/{y.spread}")
        return Quantity(name, lambda z: y.cdf(y.center + y.spread * z), 0.0, 1.0)

    def normals(self, n):
        return [self.standard(self.continuous("normal")).text for _ in range(n)]

    def confine(self, y, mass, below=None):
        """Hold y in an interval of probability `mass`. A share `below` of the rest is under it."""
        if below is None:
            below = self.pick(0, 1, *self.random.uniform(0.05, 0.95, 2))
        lo = quantile(y, below * (1 - mass)) if below > 0 else -np.inf
        hi = quantile(y, below * (1 - mass) + mass) if below < 1 else np.inf
        self.limits.append(Limit(lo, y.text, hi, y.spread))
        self.sf *= y.cdf(hi) - y.cdf(lo)


def call(name, arguments):
    return f"{name}({', '.join(map(str, arguments))})"


def plus(x):
    return f"{'-' if x < 0 else '+'} {abs(x)}"


def dot(weights, names):
    terms = (f"{plus(weight)}*{name}" for weight, name in zip(weights, names, strict=True))
    return " ".join(terms).removeprefix("+ ")


@np.errstate(over="ignore")  # Gumbel's cdf, at the low end of the bracket
def quantile(y, p):
    bracket = y.center - 1e4 * y.spread, y.center + 1e4 * y.spread
    return optimize.brentq(lambda x: y.cdf(x) - p, *bracket, xtol=1e-14, maxiter=500)


def shares(draft, n):
    return draft.random.dirichlet(np.full(n, 2))


def normal_sum(draft, n):
    weights = draft.random.normal(size=n)
    return Quantity(dot(weights / linalg.norm(weights), draft.normals(n)), special.ndtr, 0.0, 1.0)


def gamma_sum(draft, n):
    shapes, scale = 10 ** draft.random.uniform(-0.1, 1, n), 10 ** draft.random.uniform(-1, 1)
    terms = [draft.uncertain(call("gamma", (k, scale)), stats.gamma(k, 0, scale)) for k in shapes]
    law = stats.gamma(shapes.sum(), 0, scale)
    return Quantity(" + ".join(term.text for term in terms), law.cdf, law.mean(), law.std())


def extreme(draft, n):
    """The largest or the least of n parameters of mixed distributions."""
    parts = [draft.standard(draft.continuous()) for _ in range(n)]
    name, cdf = draft.pick(
        ("max", lambda x: np.prod([part.cdf(x) for part in parts])),
        ("min", lambda x: 1 - np.prod([1 - part.cdf(x) for part in parts])),
    )
    return Quantity(call(name, [part.text for part in parts]), cdf, 0.0, 1.0)


def stepped(draft, n):
    """A continuous quantity plus a discrete one."""
    y = draft.continuous() if n == 2 else normal_sum(draft, n - 1)
    odds = shares(draft, draft.pick(2, 3, 4))
    steps = np.sort(draft.random.normal(0, 2 * y.spread, len(odds)))
    law = stats.rv_discrete(values=(steps, odds))
    step = draft.uncertain(call("discrete", (steps.tolist(), odds.tolist())), law)
    return y._replace(text=f"{y.text} + {step.text}", cdf=lambda x: odds @ y.cdf(x - steps))


def box(draft, n, target):
    random, n = draft.random, max(n, 2)
    z, spin = draft.normals(n), random.normal(size=(n, n))
    slight = linalg.expm(10 ** random.uniform(-4, -1) * (spin - spin.T) / np.sqrt(2 * n))
    axes = slight if random.random() < 0.3 else stats.ortho_group.rvs(n, random_state=random)
    if random.random() < 0.35:
        loadings = random.uniform(-0.95, 0.95, n)
        correlation = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
        for i, j in zip(*np.triu_indices(n, 1), strict=True):
            a, b = draft.parameters[i].text, draft.parameters[j].text
            draft.lines.append(f"correlation {a}, {b} = {correlation[i, j]}")
        axes = axes @ linalg.inv(linalg.cholesky(correlation, lower=True))
    limited = draft.pick(n, random.integers(2, n + 1))
    for axis, share in zip(axes[:limited], shares(draft, limited), strict=True):
        draft.confine(Quantity(dot(axis, z), special.ndtr, 0.0, 1.0), target**share)


def ball(draft, n, target):
    """A ball, its outside or a shell. A high target makes a small hole, a low one a thin shell."""
    z, law = draft.normals(n), stats.chi2(n)
    if draft.random.random() < 0.6:
        center = draft.random.normal(size=n)
        center *= draft.random.uniform(0.1, 3) / linalg.norm(center)
        z = [f"({name} {plus(-c)})" for name, c in zip(z, center, strict=True)]
        law = stats.ncx2(n, center @ center)
    squares = " + ".join(f"{name}^2" for name in z)
    radius = Quantity(f"sqrt({squares})", lambda r: law.cdf(r * abs(r)), law.mean() ** 0.5, 1.0)
    square = Quantity(squares, law.cdf, law.mean(), law.std())
    # In one dimension, the square of a small radius would be lost in rounding beside a control.
    draft.confine(radius if n == 1 else draft.pick(radius, square, square), target)


def intervals(draft, z, target):
    """A margin that is negative on a few intervals, its least slope at a root, and their mass."""
    k = draft.pick(1, 2, 2, 3)
    # Gaps and intervals alternate around a circle of quantiles. The first gap may hold the mean.
    arcs = np.column_stack([(1 - target) * shares(draft, k), target * shares(draft, k)]).ravel()
    start = draft.pick(z.cdf(0) - draft.random.random() * arcs[0], draft.random.random())
    ends = (start + arcs.cumsum()) % 1
    roots = np.array([quantile(z, p) for p in np.sort(ends)])
    pairs, x = roots.reshape(k, 2), z.text
    slopes = np.abs(roots - roots[:, None] + np.eye(2 * k)).prod(axis=1)
    by_max = [f"max({a} - {x}, {x} {plus(-b)})" for a, b in pairs]
    by_abs = [f"abs({x} {plus(-(a + b) / 2)}) - {(b - a) / 2}" for a, b in pairs]
    margin, slope = draft.pick(
        ("*".join(f"({x} {plus(-root)})" for root in roots), slopes.min()),
        *((call("min", terms) if k > 1 else terms[0], 1.0) for terms in (by_max, by_abs)),
    )
    mass = np.diff(z.cdf(pairs)).sum()
    opens_with_interval = ends.argmin() % 2 == 0
    return (margin, slope, mass) if opens_with_interval else (f"-({margin})", slope, 1 - mass)


def waves(draft, z, target):
    """The same for the intervals on which a sine lies under a level."""
    rate, phase = draft.random.uniform(1.5, 6), draft.random.uniform(0, 2 * np.pi)
    first, last = (rate * quantile(z, p) / (2 * np.pi) for p in (1e-13, 1 - 1e-13))
    troughs = 2 * np.pi * (np.arange(np.floor(first) - 1, last + 3) - 0.25) - phase

    def mass(level):
        half = np.arccos(-level)
        return np.sum(z.cdf((troughs + half) / rate) - z.cdf((troughs - half) / rate))

    level = optimize.brentq(lambda level: mass(level) - target, -1, 1, xtol=1e-15)
    margin = f"sin({rate}*{z.text} + {phase}) {plus(-level)}"
    return margin, rate * np.sqrt(1 - level**2), mass(level)


def union(draft, n, target):
    lone = n <= 3 and draft.random.random() < 0.8
    y = draft.continuous() if lone else normal_sum(draft, max(n, 2))
    z = draft.standard(y) if lone else y._replace(text=draft.declare("let", f"= {y.text}"))
    margin, slope, draft.sf = draft.pick(intervals, intervals, intervals, waves)(draft, z, target)
    if draft.controls != "none" and slope < 1:
        # Unscaled, a thin gap would be shallower than any solver's feasibility tolerance.
        margin = f"({margin})/{slope}"
    draft.limits.append(Limit(-np.inf, margin, 0.0, 1.0))


def gammas(draft, n, target):
    draft.confine(gamma_sum(draft, n), target)


def outage(draft, n, mass):
    """A stage that needs a capacity, and has none while it is down."""
    uptime = mass ** draft.random.uniform(0.2, 0.8)
    up = draft.uncertain(f"bernoulli({uptime})", stats.bernoulli(uptime))
    y = draft.continuous("lognormal", "weibull") if n == 2 else gamma_sum(draft, n - 1)
    # The base keeps the demand well clear of zero, so that no tolerance can excuse an outage.
    base, text = y.center, f"{up.text}*({y.center} + {y.text})"
    draft.confine(Quantity(text, lambda x: y.cdf(x - base), 2 * base, y.spread), mass / uptime, 1)
    draft.sf *= uptime


def stages(draft, n, target):
    sizes, n = [], max(n, 2)
    while sum(sizes) < n:
        sizes.append(min(draft.pick(1, 2, 3), n - 1, n - sum(sizes)))
    kinds = [normal_sum, gamma_sum, extreme] + draft.pick([], [stepped, outage] * 2)
    for size, share in zip(sizes, shares(draft, len(sizes)), strict=True):
        kind = draft.pick(*kinds)
        if size == 1:
            draft.confine(draft.continuous(), target**share)
        elif kind is outage:
            outage(draft, size, target**share)
        else:
            draft.confine(kind(draft, size), target**share)


def add_control(draft, limit, linear):
    """Subtract an effect that a control moves over [0, reach], and tighten the limit by as much."""
    reach = draft.random.uniform(0.2, 0.8) * min(limit.spread, limit.hi - limit.lo)
    t = draft.pick(*draft.parameters)
    gain = f"sqrt(1 + (({t.text} {plus(-t.center)})/{max(t.spread, 1.0)})^2)"
    curved = [
        (f"[0, {np.log(2)}] = 0.3", "(exp({}) - 1)"),
        ("[-1, 1] = 0.5", "{}^2"),
        (f"[0, 1/{gain}] = 0", "{}*" + gain),
    ]
    bounds, effect = ("[0, 1] = 0.5", "{}") if linear else draft.pick(*curved)
    effect = effect.format(draft.declare("control", f"in {bounds}"))
    return limit._replace(text=f"{limit.text} - {reach}*{effect}", hi=limit.hi - reach)


def add_state(draft, limit, linear):
    """Tie a state to the expression by a rising function, and limit the state instead."""
    x = draft.declare("state", "= 0")
    origin = limit.lo if np.isfinite(limit.lo) else limit.hi
    response = x if linear else f"({x} + {x}^3)"
    draft.lines.append(f"equation: {limit.spread}*{response} {plus(origin)} == {limit.text}")
    ends = (np.array([limit.lo, limit.hi]) - origin) / limit.spread
    lo, hi = ends if linear else np.sinh(np.arcsinh(ends * 27**0.5 / 2) / 3) * 2 / 3**0.5
    return Limit(lo, x, hi, 1.0)


FAMILIES = (box, ball, union, gammas, stages)
CONTROLS = ("none",) * 8 + ("linear",) * 7 + ("nonlinear",) * 5


def case(seed):
    """The model for a seed. Consecutive seeds cycle through the families."""
    random = np.random.default_rng(seed)
    lap, family = seed // len(FAMILIES), FAMILIES[seed % len(FAMILIES)]
    draft = Draft(random, CONTROLS[7 * lap % len(CONTROLS)])  # the stride mixes short runs too
    target = special.expit(random.uniform(*special.logit([1e-4, 1 - 1e-5])))
    family(draft, draft.pick(random.integers(1, 5), random.integers(5, 21)), target)

    for added in range(0 if draft.controls == "none" else draft.pick(1, 2, 3)):
        linear = draft.controls == "linear" or (added > 0 and draft.pick(True, False))
        i = random.integers(len(draft.limits))
        rewrite = draft.pick(add_control, add_control, add_state)
        draft.limits[i] = rewrite(draft, draft.limits[i], linear)
    return written(draft, family.__name__, seed)


def written(draft, family, seed):
    """With its limits as constraints, of which the first may hold a design."""
    for i, (lo, text, hi, spread) in enumerate(draft.limits):
        sides = [side for side in (lo, text, hi) if side not in (-np.inf, np.inf)]
        if i == 0 and hi < np.inf and draft.random.random() < 0.3:
            sides[-1] = draft.declare("design", f"in [{hi - spread}, {hi + spread}] = {hi}")
        draft.lines.append(f"constraint: {' <= '.join(map(str, sides))}")
    text = "\n".join([f'model "{family} {seed}"', *draft.lines, ""])
    return Case(family, text, float(draft.sf), len(draft.parameters), draft.controls)
