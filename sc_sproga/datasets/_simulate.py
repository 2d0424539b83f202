"""`datasets.simulate`."""

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core import checks

_RADIUS = 4.0
_UNEVEN_SIZES = np.array([20, 60, 120, 100, 300, 400])


def simulate(setting: int, random_state: int = 0) -> AnnData:
    """Draw a data set from one of the paper's four simulation settings.

    In settings 1, 2 and 4, six Gaussian clusters lie evenly on a circle of radius 4, and a random
    orthonormal map spreads that plane over the informative features. Read literally, the paper's
    σ² do not reproduce its own baselines; these readings come close.

    ======= ====== ====================== ====================================== ===========
    Setting Cells  Features (informative) Spread of a cluster                    Nuisance sd
    ======= ====== ====================== ====================================== ===========
    1       1,200  200 (20)               sd 0.5; equal sizes                    0.25
    2       1,000  200 (20)               variance a positive draw from N(1, 1); 0.25
                                          sizes 20 to 400
    3       1,000  200 (2)                two half moons with noise of sd 0.1    0.01
    4       10,000 500 (100)              as setting 2, ten times the sizes      0.25
    ======= ====== ====================== ====================================== ===========

    Parameters
    ----------
    setting
        1, 2, 3 or 4.
    random_state
        The seed.

    Returns
    -------
    The data, with the true clusters in `obs["label"]` and the informative features marked in
    `var["informative"]`.

    Examples
    --------
    >>> moons = sc_sproga.datasets.simulate(3)
    >>> moons.shape
    (1000, 200)
    """
    if isinstance(setting, bool) or setting not in (1, 2, 3, 4):
        raise ValueError(f"setting must be 1, 2, 3 or 4, not {setting!r}.")
    rng = np.random.default_rng(checks.whole("random_state", random_state, 0))
    if setting == 1:
        signal, labels = _circle(rng, np.full(6, 200), np.full(6, 0.5), 20)
    elif setting == 2:
        signal, labels = _circle(rng, _UNEVEN_SIZES, _drawn_spreads(rng), 20)
    elif setting == 3:
        signal, labels = _moons(rng)
    else:
        signal, labels = _circle(rng, 10 * _UNEVEN_SIZES, _drawn_spreads(rng), 100)
    n_features, (n_cells, n_informative) = 500 if setting == 4 else 200, signal.shape
    nuisance = rng.normal(0, 0.01 if setting == 3 else 0.25, (n_cells, n_features - n_informative))
    return AnnData(
        np.hstack([signal, nuisance]),
        obs=pd.DataFrame(
            {"label": pd.Categorical(labels.astype(str))}, [f"cell{i}" for i in range(n_cells)]
        ),
        var=pd.DataFrame(
            {"informative": np.arange(n_features) < n_informative},
            [f"feature{k}" for k in range(n_features)],
        ),
    )


def _drawn_spreads(rng: np.random.Generator) -> np.ndarray:
    variances = rng.normal(1, 1, 6)
    while (invalid := variances <= 0).any():
        variances[invalid] = rng.normal(1, 1, invalid.sum())
    return np.sqrt(variances)


def _circle(
    rng: np.random.Generator, sizes: np.ndarray, spreads: np.ndarray, n_informative: int
) -> tuple[np.ndarray, np.ndarray]:
    labels = np.repeat(np.arange(len(sizes)), sizes)
    angles = 2 * np.pi * labels / len(sizes)
    plane = _RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])
    plane += spreads[labels, None] * rng.normal(size=plane.shape)
    return plane @ np.linalg.qr(rng.normal(size=(n_informative, 2)))[0].T, labels


def _moons(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    angles = np.linspace(0, np.pi, 500)
    upper = np.column_stack([np.cos(angles), np.sin(angles)])
    moons = np.vstack([upper, [1.0, 0.5] - upper])
    return moons + rng.normal(0, 0.1, moons.shape), np.repeat([0, 1], len(angles))
