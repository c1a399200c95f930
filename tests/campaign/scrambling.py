"""Outcomes as the most disorderly workers could return them."""

import numpy as np

from hpcmf.models.addresses import Addresses
from hpcmf.tasks import Batch


def scrambled_batches(study, tasks, shuffler):
    """Each task in pieces of any size, one model at a time, in any order."""
    problem, batches = study.campaign.problem, []
    for rest in tasks:
        while rest.samples:
            piece, rest = rest.cut(shuffler.randint(1, rest.samples))
            addresses = Addresses(study.campaign.settings.seed, piece.stream, piece.start, piece.samples)
            points = problem.inputs.draw(addresses) if piece.points is None else piece.points
            for model in piece.models:
                values = np.reshape(problem.models[model].function(points), (len(points), 1))
                batches.append(Batch(piece.stream, model, piece.start, values, 1e-3, points=piece.points))
    shuffler.shuffle(batches)
    return batches
