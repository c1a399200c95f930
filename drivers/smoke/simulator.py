"""A toy model of smoke filling a hall. It stands in for a fire code; it is not FDS, nor fit to judge safety.

A plume lifts air from every height to the ceiling, so smoke sinks through a column of cells. Draughts, driven
by the difference between inside and outside temperature, mix the column, and the fire flickers at random.

python simulator.py MESH SEED OUTSIDE PRESSURE INSIDE GROWTH AREA RATE LOAD SOOT
"""

import math
import random
import sys

HEIGHT, FLOOR, EYES = 16.0, 20.0 * 12.0, 2.0  # m, m², m
DURATION = 300  # s
HEAT_OF_COMBUSTION = 25.0  # kJ/g
EXTINCTION = 8.7  # m²/g


def log_visibility(mesh, seed, outside, pressure, inside, growth, area, rate, load, soot):
    """The logarithm of the distance in metres at which a sign is seen, at eye level at the end."""
    rng = random.Random(seed)
    cells = round(HEIGHT / mesh)
    mesh, density = HEIGHT / cells, pressure / (0.287 * (inside + 273.15))
    mixing = 0.004 * math.sqrt(1 + (inside - outside) ** 2 / 25)  # m²/s
    shape = [0.071 * (face * mesh) ** (5 / 3) / (density * FLOOR) for face in range(cells)]
    smoke, fuel = [0.0] * cells, 1000 * load * area  # g/m³, kJ
    for second in range(DURATION):
        if second % 20 == 0:
            flicker = rng.lognormvariate(0, 0.15)
        power = min(flicker * min(growth * second**2, rate * area), fuel)  # kW
        fuel -= power
        sinking = [(0.7 * power) ** (1 / 3) * value / mesh for value in shape]
        diffusion = mixing / mesh**2
        steps = math.ceil(sinking[-1] + 2 * diffusion)
        for _ in range(steps):
            below, above = [smoke[0], *smoke], [*smoke[1:], smoke[-1]]
            change = [
                speed * (up - here) + diffusion * (up - 2 * here + down)
                for speed, here, up, down in zip(sinking[1:], smoke, above, below, strict=False)
            ]
            # The ceiling cell gets the fire's soot and all that the plume took from the others.
            change.append(soot * power / (HEAT_OF_COMBUSTION * FLOOR * mesh) - sum(change))
            smoke = [here + added / steps for here, added in zip(smoke, change, strict=True)]
    cell, share = divmod(EYES / mesh - 0.5, 1)
    at_eyes = (1 - share) * smoke[int(cell)] + share * smoke[int(cell) + 1]
    return math.log(3 / (0.1 + EXTINCTION * at_eyes))  # clean air has an extinction of 0.1 per metre


if __name__ == "__main__":
    print(log_visibility(float(sys.argv[1]), int(sys.argv[2]), *map(float, sys.argv[3:])))
