"""The store's table of batches, without the samples themselves."""

import numpy as np

from hpcmf.store.reading import Stored


def batch_table(stored: Stored) -> np.ndarray:
    # The table has a checksum of its own. Verifying the samples too would read all of a large campaign.
    with stored.archive(verify=slice(0)) as archive:
        return archive.rows
