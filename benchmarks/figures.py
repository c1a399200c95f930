"""Printing a measured figure beside its target."""

missed = []


def at_most(what, value, target, unit=""):
    _show(what, value, f"at most {target:g}", value <= target, unit)


def at_least(what, value, target, unit=""):
    _show(what, value, f"at least {target:g}", value >= target, unit)


def _show(what, value, target, met, unit):
    missed.extend([] if met else [what])
    print(f"{what}: {value:.3g}{unit} ({target}{unit}){'' if met else ' MISSED'}", flush=True)
