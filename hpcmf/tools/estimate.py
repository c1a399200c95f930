"""`hpcmf estimate`: a stored campaign's estimates computed afresh, with more quantities if wanted."""

import math
import os
from collections.abc import Sequence
from typing import Any

from hpcmf.campaign.quantiles import stored_tails
from hpcmf.campaign.recount import estimator_of, recount
from hpcmf.campaign.result import Result
from hpcmf.campaign.state import CampaignState
from hpcmf.campaign.status import estimates_of
from hpcmf.campaign.tail_status import add_tails
from hpcmf.errors import InputError
from hpcmf.models.outputs import Layout
from hpcmf.parallel.collectives import together
from hpcmf.statistics.quantities import tails_of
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
        layout, asked = Layout.from_dict(record["layout"]), [*own, *added]
        scalars = [name for name in layout.outputs if name not in layout.inner_products]
        tails = tails_of(layout, asked)
        quantiles = tails_of(layout, [f"quantile({name}, {p!r})" for name in scalars for p in probabilities])
        found = stored_tails(stored, archive, [*tails, *quantiles]) if tails or quantiles else None
    (summary, caveats), *more = (
        estimates_of(each, record["models"], status.get("cost", 0)) for each in analyses
    )
    for extra, warnings in more:
        for key in ("mean", "stderr", "dof", "saving", "pointwise"):
            summary[key] |= {name: extra[key][name] for name in added if name in extra[key]}
        caveats += [warning for warning in warnings if any(repr(name) in warning for name in added)]
    points = []
    if found is not None:
        # With one model an indicator's mean is the same estimate, and it takes in any number of samples.
        alone = len(estimator_of(state).active) == 1
        streamed = [tail.name for tail in tails if tail.one_sided] if alone else state.tails.streamed
        each = status.get("model_costs", {}).get(record["models"][0]) or math.inf
        add_tails(summary, caveats, tails, streamed, found, status.get("cost", 0) / each)
        summary["mean"] = {name: summary["mean"][name] for name in asked}
        for tail in quantiles:
            point = found.of(tail)
            numbers = {"value": point.value, "stderr": point.stderr, "interval": point.interval(0.95)}
            points.append({"output": tail.output, "probability": tail.probability, **numbers})
            caveats += found.warnings(tail, point)
    standing = [warning for warning in status.get("warnings", ()) if warning not in status.get("doubts", ())]
    status = plain(status | summary | {"warnings": standing + caveats})
    return Result(status | ({"quantiles": plain(points)} if points else {}), stored.directory)


def _spelt_out(stored: Stored, state: CampaignState, names: Sequence[str]) -> list[str]:
    layout = Layout.from_dict(stored.record["layout"])
    found = quantities_with_indices(layout, names, state.factors)
    return list(
        dict.fromkeys([*(each.name for each in found), *(tail.name for tail in tails_of(layout, names))])
    )


def _opened(
    directory: str | os.PathLike[str], quantities: Sequence[str], comm: Any
) -> tuple[Stored, Archive]:
    stored = Stored(directory)
    if stored.kind != "campaign":
        raise InputError(f"{directory} holds a {stored.kind}. `hpcmf status` shows its estimates.")
    estimator_of(state := CampaignState.from_json(stored.state))
    _spelt_out(stored, state, quantities)
    return stored, stored.archive(slice(None) if comm is None else slice(comm.rank, None, comm.size))
