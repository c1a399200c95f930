"""`hpcmf estimate`: a stored campaign's estimates computed afresh, with more quantities if wanted."""

import os
from collections.abc import Sequence
from typing import Any

from hpcmf.campaign.quantiles import quantile
from hpcmf.campaign.recount import estimator_of, recount
from hpcmf.campaign.result import Result
from hpcmf.campaign.state import CampaignState
from hpcmf.campaign.status import estimates_of
from hpcmf.errors import InputError
from hpcmf.models.outputs import Layout
from hpcmf.parallel.collectives import together
from hpcmf.statistics.sobol import quantities_with_indices
from hpcmf.store.archive import Archive
from hpcmf.store.reading import Stored
from hpcmf.store.records import plain


def estimate(
    directory: str | os.PathLike[str], quantities: Sequence[str], probabilities: Sequence[float], comm: Any
) -> Result | None:
    """Only the first rank gets the result."""
    stored, archive = together(comm, lambda: _opened(directory, quantities, comm))
    record, status = stored.record, stored.status
    with archive:
        # The campaign's own quantities keep its own estimator, which may rest on known statistics.
        own = (state := CampaignState.from_json(stored.state)).quantities
        added = [name for name in _spelt_out(stored, state, quantities) if name not in own]
        analyses = [recount(stored, status, archive, names, comm) for names in (own, added) if names]
    if analyses[0] is None:
        return None
    (summary, caveats), *more = (
        estimates_of(each, record["models"], status.get("cost", 0)) for each in analyses
    )
    for extra, warnings in more:
        for key in ("mean", "stderr", "dof", "saving", "pointwise"):
            summary[key] |= {name: extra[key][name] for name in added if name in extra[key]}
        caveats += [warning for warning in warnings if any(repr(name) in warning for name in added)]
    standing = [warning for warning in status.get("warnings", ()) if warning not in status.get("doubts", ())]
    status = plain(status | summary | {"warnings": standing + caveats})
    scalars = [name for name in record["layout"]["outputs"] if name not in record["layout"]["inner_products"]]
    points = [
        {"output": output, "probability": p, **quantile(stored.directory, status, output, p, 0.95)._asdict()}
        for output in scalars
        for p in probabilities
    ]
    return Result(status | ({"quantiles": plain(points)} if points else {}), stored.directory)


def _spelt_out(stored: Stored, state: CampaignState, names: Sequence[str]) -> list[str]:
    layout = Layout.from_dict(stored.record["layout"])
    return [quantity.name for quantity in quantities_with_indices(layout, names, state.factors)]


def _opened(
    directory: str | os.PathLike[str], quantities: Sequence[str], comm: Any
) -> tuple[Stored, Archive]:
    stored = Stored(directory)
    if stored.kind != "campaign":
        raise InputError(f"{directory} holds a {stored.kind}. `hpcmf status` shows its estimates.")
    estimator_of(state := CampaignState.from_json(stored.state))
    _spelt_out(stored, state, quantities)
    return stored, stored.archive(slice(None) if comm is None else slice(comm.rank, None, comm.size))
