"""The plate's inputs, and the number of modes in each reduced model."""

from scipy import stats

RANGES = {"thickness": (0.05, 0.1), "load": (1, 100), "damage": (0, 0.5), "damage_width": (0.01, 0.1)}
INPUTS = {name: stats.uniform(low, high - low) for name, (low, high) in RANGES.items()}
MODES = {"f2": 10, "f3": 5, "f4": 2}
