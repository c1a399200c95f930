"""The allocation methods, by name."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    """What the rest of hpcmf needs to know of a method.

    Attributes:
        has_chain: its models are ordered levels, which the user may impose.
        fits_weights: its weights depend on the covariances.
        free_groups: it chooses among all groups up to a size.
        one_round: it spends a budget at once, and takes neither a tolerance nor caps.
        one_model: it samples the high-fidelity model alone.
    """

    name: str
    has_chain: bool = False
    fits_weights: bool = True
    free_groups: bool = False
    one_round: bool = False
    one_model: bool = False


METHODS = {
    method.name: method
    for method in (
        Method("mlblue", free_groups=True),
        Method("acv-is"),
        Method("mfmc", has_chain=True),
        Method("mfmc-gruber", has_chain=True, one_round=True),
        Method("mlmc", has_chain=True, fits_weights=False),
        Method("mc", one_model=True),
    )
}
