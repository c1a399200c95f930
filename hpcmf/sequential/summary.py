"""A design's result as text."""

from collections.abc import Mapping
from typing import Any


def summary(result: Mapping[str, Any]) -> str:
    """`result` is what `DesignResult.to_dict` gives."""
    output, uncertainty = result["output"], result["uncertainty"]
    if uncertainty is None:
        finding = "There is no estimate until more of the initial design has finished."
    elif result["threshold"] is None:
        finding = f"The emulator of {output} has a root-mean-square uncertainty of {uncertainty**0.5:.3g}."
    else:
        finding = (
            f"P({output} > {result['threshold']:.12g}) = {result['probability']:.4g}, "
            f"with a standard deviation of at most {result['deviation']:.2g}"
        )
    width = max(len(name) for name in ("model", *result["evaluations"]))
    lines = [
        f"Design {result['state']}: cost {result['cost']:.6g} of {result['budget']:.6g}",
        finding,
        "",
        *(
            f"{name:{width}}  {count:>5}"
            for name, count in [("model", "runs"), *result["evaluations"].items()]
        ),
    ]
    return "\n\n".join(["\n".join(lines), *(f"Warning: {warning}" for warning in result["warnings"])])
