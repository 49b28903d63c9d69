"""The panel as `cell_sums` reads it."""

import numpy as np

from .body import DlnmBody
from .cell_sums import in_batches

MOST_UNBATCHED = 3  # regions. A batch of so few would be mostly padding.
MOST_ROUNDED = 2e5  # the norm of the counts at which single precision errs by about 0.05 nats


def cells_of(body: DlnmBody) -> tuple[np.ndarray | None, np.ndarray | None]:
    """In double precision, and in that of a mixture's trajectories.

    A Gaussian's predictor is measured from the response, which keeps its squares small.
    """
    if body.strata is not None or len(body.y) <= MOST_UNBATCHED:
        return None, None
    y, family = np.where(body.observed, body.y, 0.0), body.family
    offset, y = (body.offset, y) if family.is_count else (body.offset - y, 0 * y)
    size = y if family.has_dispersion else body.trials if family.has_trials else 1 + 0 * y
    rows = np.concatenate([np.stack([offset, y, size, body.observed]), body.design, body.basis])
    cells = in_batches(np.moveaxis(np.where(body.observed, rows, 0.0), 2, 0), 0).copy()
    is_rounded = body.clusters > 1 and family.is_count and np.linalg.norm(y) < MOST_ROUNDED
    return cells, cells.astype(np.float32) if is_rounded else cells
