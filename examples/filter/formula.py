"""Rules of thumb, as the cheap model."""


def rule_of_thumb(x):
    resistance, capacitance = x
    time_constant = resistance * capacitance
    return 2.2 * time_constant, 1e-3 / (1e-3 + time_constant / 2)
