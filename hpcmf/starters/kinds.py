"""What each starter holds."""

from typing import NamedTuple


class Starter(NamedTuple):
    """`values` fill the template `campaign`. `files` maps each further file to its source here."""

    campaign: str
    values: dict[str, str]
    files: dict[str, str] = {}
    command: str = "run"


def _own(source: str, budget: int) -> Starter:
    values = {"title": "The models are in models.py.", "problem": "models.py:problem", "budget": str(budget)}
    return Starter("campaign.toml.tmpl", values | {"pilot": "30"}, {"models.py": source})


def _built_in(name: str, title: str, budget: str, pilot: int = 30) -> Starter:
    values = {"title": title, "problem": f"hpcmf.problems.{name}:problem", "budget": budget}
    return Starter("campaign.toml.tmpl", values | {"pilot": str(pilot)})


def _built_in_design(name: str, title: str, threshold: float, budget: float) -> Starter:
    values = {"title": title, "problem": f"hpcmf.problems.{name}:problem", "budget": str(budget)}
    return Starter("design.toml.tmpl", values | {"threshold": str(threshold)}, command="design")


KINDS = {
    "python": _own("python.py.tmpl", 20_000),
    "fenicsx": _own("fenicsx.py.tmpl", 6_000),
    "command": Starter(
        "command.toml.tmpl", {}, {"simulator.sh": "simulator.sh.tmpl", "input.txt.tmpl": "input.txt.tmpl"}
    ),
    "burgers": _built_in("burgers", "Burgers' equation and its reduced models.", "3"),
    "cylinders": _built_in("cylinders", "Flow past two cylinders on twelve FEniCSx meshes.", "1_000"),
    "diffusion": _built_in("diffusion", "Diffusion through a random medium, in FEniCSx.", "3_000_000"),
    "elliptic": _built_in("elliptic", "An elliptic equation on eight FEniCSx grids.", "200_000_000"),
    "neuron": _built_in("neuron", "Twelve models of a neuron's action potential.", "2_000_000"),
    "plate": _built_in("plate", "A damaged plate in FEniCSx, with five surrogates.", '"10 core-seconds"'),
    "reactor": _built_in("reactor", "A tubular reactor and its reduced models.", '"60 core-seconds"'),
    "short_column": _built_in("short_column", "The limit state of a short column.", "1_000"),
    "forrester": _built_in_design("forrester", "Where does the Forrester function exceed 10?", 10, 13.5),
    "oscillator": _built_in_design("oscillator", "Where does a noisy oscillator swing widely?", -3, 10),
}
