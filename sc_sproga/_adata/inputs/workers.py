"""The neighbour search on the user's Dask scheduler."""

import warnings
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ...core.neighbors.job import Job

# Enough for many workers, and for the loss of one to cost little.
_MOST_TASKS = 512


def run_on_dask(job: Job, take: Callable[[int, int, np.ndarray], None]) -> None:
    """A `search.Runner`. Each worker gets the job once, and a lost task is run again."""
    import dask

    shares = list(
        pairwise(
            np.linspace(0, job.n_shares, min(job.n_shares, _MOST_TASKS) + 1).astype(int).tolist()
        )
    )
    # Data in the graph, unlike scattered data, outlives the workers that hold it.
    shared = dask.delayed(_WrappedJob(job), traverse=False)
    tasks = [dask.delayed(_find_neighbors)(shared, *share) for share in shares]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            results = dask.compute(*tasks)
    except MemoryError:
        raise
    except Exception as error:
        raise OSError(
            f"The neighbour search failed on Dask ({type(error).__name__}: {error}). Check that "
            "the workers are running, have sc_sproga installed, and can each hold the embedding; "
            "adata is unchanged."
        ) from error
    for share, found in zip(shares, results, strict=True):
        take(*share, found)


class _WrappedJob:
    """A job in a plain object, since Dask would take a tuple apart in search of tasks."""

    def __init__(self, job: Job) -> None:
        self.job = job


def _find_neighbors(wrapped: _WrappedJob, first: int, stop: int) -> np.ndarray:
    return wrapped.job.run(first, stop)
