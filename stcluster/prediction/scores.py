"""How well draws predict what was observed."""

import numpy as np
import pandas as pd

from stcluster.posterior.cells import blocks
from stcluster.posterior.forecasts import HUB_QUANTILES, quantiles_of

from .baselines import Predicted


def score_cells(y: np.ndarray, predicted: Predicted, rng: np.random.Generator) -> pd.DataFrame:
    """The PIT is the observation's rank among the draws, with ties broken at random."""
    import scoringrules  # Slow to import, where Numba is installed.

    levels, parts = np.array(HUB_QUANTILES), []
    for cells in blocks(len(y), len(predicted.draws)):
        own, draws = y[cells], predicted.draws[:, cells].astype(float)
        ends = quantiles_of(draws, HUB_QUANTILES).T
        # Their mean is half the WIS. The library's own WIS adds the median, not its error.
        losses = scoringrules.quantile_score(own[:, None], ends, levels, backend="numpy")
        rank = (draws < own).sum(axis=0) + rng.random(len(own)) * ((draws == own).sum(axis=0) + 1)
        scores = {
            "median": ends[:, HUB_QUANTILES.index(0.5)],
            "log_score": predicted.log_density[cells],
            "crps": scoringrules.crps_ensemble(own, draws.T, estimator="pwm", backend="numpy"),
            "wis": 2 * losses.mean(axis=1),
            "pit": rank / (len(draws) + 1),
        }
        parts.append(pd.DataFrame(scores))
    return pd.concat(parts, ignore_index=True)
