"""Arrays as compressed text, which `scripts/study.js` unpacks."""

import json
import zlib
from base64 import b64encode
from math import isfinite
from typing import Any

import numpy as np


def pack(values: np.ndarray, dtype: str) -> str:
    """Deflate the values as `dtype`. They have runs but no other repeats, so none are sought."""
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)
    data = np.ascontiguousarray(values, dtype).tobytes()
    return b64encode(compressor.compress(data) + compressor.flush()).decode()


def pack_json(content: Any) -> str:
    text = json.dumps(content, separators=(",", ":"), allow_nan=False)
    return b64encode(zlib.compress(text.encode())).decode()


def in_steps(values: np.ndarray, low: Any, high: Any, n_steps: int) -> np.ndarray:
    """Round each value to one of the steps from 0 at `low` to `n_steps` at `high`."""
    return np.asarray(np.rint((values - low) * (n_steps / np.where(high > low, high - low, 1))))


def number(value: float) -> float | None:
    """With the few digits that the page shows. JSON has no NaN."""
    return float(f"{value:.5g}") if isfinite(value) else None
