"""What a campaign's samples are samples of, and refusing to mix them with anything else."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hpcmf.errors import InputError
from hpcmf.models.problem import Problem


def identity_of(problem: Problem, kind: str, seed: int) -> dict[str, Any]:
    return {
        "kind": kind,
        "seed": seed,
        "inputs": problem.inputs.fingerprint,
        "layout": problem.layout.to_dict(),
        "models": list(problem.model_names),
        "model_versions": [str(model.version) for model in problem.models],
    }


def refuse_changes(stored: Mapping[str, Any], now: Mapping[str, Any], directory: object) -> None:
    if differences := list(_differences(stored, now)):
        raise mismatch(directory, "; ".join(differences))


def mismatch(directory: object, difference: str) -> InputError:
    return InputError(
        f"{directory} holds a different campaign: {difference}. Undo the change, or choose a new directory."
    )


def _differences(stored: Mapping[str, Any], now: Mapping[str, Any]) -> Iterator[str]:
    if stored["kind"] != now["kind"]:
        yield f"it is a {stored['kind']}, not a {now['kind']}"
    if stored["seed"] != now["seed"]:
        yield f"the seed was {stored['seed']} and is now {now['seed']}"
    if list(stored["inputs"]) != list(now["inputs"]):
        yield f"the inputs were {list(stored['inputs'])} and are now {list(now['inputs'])}"
    else:
        for name, draws in stored["inputs"].items():
            fresh = now["inputs"][name]
            if len(draws) != len(fresh) or not np.allclose(
                draws, fresh, rtol=1e-12, atol=1e-9 * np.ptp(draws)
            ):
                yield f"the distribution of input {name!r} has changed"
    before, after = stored["layout"], now["layout"]
    if before["outputs"] != after["outputs"]:
        yield f"the outputs were {before['outputs']} and are now {after['outputs']}"
    else:
        for name in after["outputs"]:
            if not _same_matrix(before["inner_products"].get(name), after["inner_products"].get(name)):
                yield f"the size or the inner product of output {name!r} has changed"
    if stored["models"] != now["models"]:
        yield f"the models were {stored['models']} and are now {now['models']}"
        return
    for index, name in enumerate(now["models"]):
        if (old := stored["model_versions"][index]) != (new := now["model_versions"][index]):
            yield f"model {name!r} had version {old!r} and now has {new!r}"
        gave, gives = before["given"][index], after["given"][index]
        if gave != gives and before["outputs"] == after["outputs"]:
            yield f"model {name!r} gave the outputs {gave} and now gives {gives}"


def _same_matrix(first: list[Any] | None, second: list[Any] | None) -> bool:
    if first is None or second is None or first[1:] != second[1:]:
        return first == second
    return bool(np.allclose(first[0], second[0], rtol=0, atol=1e-9 * np.abs(first[0]).max()))
