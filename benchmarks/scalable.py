"""Models of any size. Each stays the same plant as it grows, so that only the size changes."""


def equations(count):
    """A cooled tubular reactor, cut into cells of two equations each."""
    return f"""
param N = {count // 2}
set cells = 1..N
design time in [0.5, 5] = 1.5
design cooling in [1, 20] = 6
uncertain activity ~ lognormal(0, 0.2)
uncertain feed ~ normal(1, 0.08)
uncertain cleanliness ~ uniform(0.7, 1.1)
control inlet in [325, 350] = 340
control wall in [310, 350] = 335
state c[n in cells] in [0, 2] = exp(-2*n/N)
state T[cells] in [300, 450] = 345
let reacted[n in cells] = time/N*activity*1.5*exp(4000*(1/345 - 1/T[n]))*c[n]
let warming[n in cells] = 60*reacted[n] - time/N*cooling*cleanliness*(T[n] - wall)
equation: feed - c[1] == reacted[1]
equation: T[1] - inlet == warming[1]
equation mass[n in cells if n > 1]: c[n - 1] - c[n] == reacted[n]
equation heat[n in cells if n > 1]: T[n] - T[n - 1] == warming[n]
constraint conversion: c[N] <= 0.1*feed
constraint hot_spot[n in cells]: T[n] <= 357
cost = 10*time^0.6 + 2*cooling^0.7
budget = 20
"""


def parameters(count):
    """Two boilers and a steam header, whose users each have an uncertain draw and a valve."""
    return f"""
param N = {count}
set users = 1..N
design boiler in [30, 120] = 60
uncertain draw[n in users] ~ normal(1, 0.1 + 0.1*n/N)
control first in [0, boiler] = 50
control second in [0, 60] = 50
control pressure in [4, 12] = 9
state steam = 100
equation header: steam == 100 + 100*sum(draw[n] - 1 for n in users)/sqrt(3*N)
constraint supply: first + second >= steam + 0.02*pressure^2
constraint valve[n in users]: draw[n] <= 0.5*sqrt(pressure)
constraint fuel: first + 0.002*first^2 + second + 0.003*second^2 + pressure <= 142
cost = boiler^0.7
budget = 18
"""


def designs(count):
    """A pumped main that loses its flow along the way, with a bore to choose for each length."""
    return f"""
param N = {count}
set lengths = 1..N
design bore[n in lengths] in [0.1, 0.5] = 0.3 - 0.1*n/N
uncertain draw ~ normal(50, 8)
uncertain export ~ gamma(16, 1.25)
uncertain friction ~ uniform(0.018, 0.03)
control speed in [0.6, 1.1] = 0.9
state head = 55
let flow[n in lengths] = export + draw*(1 - (n - 0.5)/N)
equation pump: head == 75*speed^2 - 0.002*(draw + export)^2
constraint service: head - 4e-4*friction*sum(flow[n]^2/bore[n]^5 for n in lengths)/N >= 30
constraint power: 0.013*(draw + export)*head <= 65
cost = 1000*sum(bore[n]^1.3 for n in lengths)/N
budget = 166
"""


SIZES = {equations: (200, 2000), parameters: (10, 100), designs: (20, 200)}
