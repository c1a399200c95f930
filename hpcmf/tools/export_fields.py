"""`hpcmf export` to a viewer's format: the statistics of fields on their mesh, from the directory alone."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hpcmf.arrays import Floats
from hpcmf.errors import InputError, unknown_name
from hpcmf.models.meshes import FieldMesh, meshes_of
from hpcmf.store.reading import Stored
from hpcmf.store.viewers import WRITERS
from hpcmf.tools.estimate import estimate
from hpcmf.tools.export import check_target


def export_fields(directory: str | os.PathLike[str], target: Path, chosen: Sequence[str]) -> dict[str, Any]:
    """Writes all fields that have a mesh, or those chosen. Returns the arrays' names, and any warnings."""
    stored = Stored(directory)
    check_target(stored, target)
    meshes = _one_mesh(meshes_of(stored.record), chosen, stored)
    # A standard deviation that the campaign did not ask for comes from its stored samples.
    result = estimate(directory, [f"sd({name})" for name in meshes], [], None)
    assert result is not None
    arrays: dict[str, tuple[Floats, bool]] = {}
    for name, mesh in meshes.items():
        columns = {
            f"mean({name})": result.mean[name],
            f"sd({name})": result.mean[f"sd({name})"],
            f"stderr({name})": result.pointwise[name],
            f"stderr(sd({name}))": result.pointwise[f"sd({name})"],
        }
        arrays |= {
            key: (values.reshape(-1, *mesh.components), mesh.on_cells) for key, values in columns.items()
        }
    WRITERS[target.suffix.lower()](target, mesh, arrays)
    others = [repr(name) for name in result.mean if name not in result.pointwise]
    warnings = [warning for warning in result.warnings if not any(name in warning for name in others)]
    if result.state != "complete":
        warnings.insert(0, "The campaign is unfinished. These are the estimates so far.")
    return {"arrays": list(arrays), "warnings": warnings}


def _one_mesh(meshes: dict[str, FieldMesh], chosen: Sequence[str], stored: Stored) -> dict[str, FieldMesh]:
    if not meshes:
        raise InputError(
            f"No output of {stored.directory} is a field on a mesh. Make one with "
            "hpcmf.fenicsx.FieldOutput, or export the evaluations to a .csv or .h5 file."
        )
    for name in chosen:
        if name not in meshes:
            raise unknown_name("field on a mesh:", name, meshes)
    first, *others = names = list(chosen or meshes)
    for other in others:
        if not meshes[first].coincides(meshes[other]):
            raise InputError(
                f"The fields {first!r} and {other!r} lie on different meshes or differ in degree. Export "
                "each to a file of its own, with --field NAME."
            )
    return {name: meshes[name] for name in names}
