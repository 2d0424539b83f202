"""A compiled reader for the rows of a table that hold nothing unusual, as nearly all do."""

import numpy as np

from ...core.machine.compiled import inlined, kernel

_QUOTE, _SPACE, _ZERO, _MINUS, _PLUS, _LOWER_E, _UPPER_E = b'" 0-+eE'
# Beyond 308 the powers are not finite, and a mantissa may have a few more digits than float64.
_MOST_DIGITS, _HIGHEST_EXPONENT = 40, 250


class PlainRows:
    """Reads a line of text in one pass. It declines whatever needs judgement or an error."""

    def __init__(self, is_value: np.ndarray, delimiter: str) -> None:
        self._is_value, self._delimiter = is_value, ord(delimiter)
        self._indices, self._data = (
            np.empty(is_value.sum(), np.int32),
            np.empty(is_value.sum(), np.float32),
        )
        self._spans = np.empty(((~is_value).sum(), 2), np.int64)

    def read(self, line: str, mark: str | None) -> tuple[list[str], np.ndarray, np.ndarray] | None:
        """The other fields, and the non-zeros' places and values. `mark` is the decimal one."""
        raw = bytearray(line.rstrip("\r\n") + "\n", "utf-8")
        given = np.frombuffer(raw, np.uint8), self._delimiter, ord(mark or "\0"), self._is_value
        count = _read_line(*given, self._indices, self._data, self._spans)
        if count < 0:
            return None
        texts = [raw[start:stop].decode().strip() for start, stop in self._spans.tolist()]
        return texts, self._indices[:count].copy(), self._data[:count].copy()


@inlined
def _digits(line: np.ndarray, at: int, value: float) -> tuple[int, float]:
    """Where the digits from `at` on end, and `value` with them appended."""
    while 0 <= line[at] - np.int64(_ZERO) <= 9:
        value = 10 * value + (line[at] - np.int64(_ZERO))
        at += 1
    return at, value


@inlined
def _number(line: np.ndarray, at: int, mark: int) -> tuple[int, float]:
    """Where the number at `at` ends, and its value; −1 if there is none."""
    sign = -1.0 if line[at] == _MINUS else 1.0
    start = at + (line[at] == _MINUS)
    at, value = _digits(line, start, 0.0)
    n_digits, exponent = at - start, 0.0
    if line[at] == mark:
        start = at + 1
        at, value = _digits(line, start, value)
        n_digits, exponent = n_digits + at - start, float(start - at)
    if line[at] == _LOWER_E or line[at] == _UPPER_E:
        is_negative = line[at + 1] == _MINUS
        start = at + 1 + (is_negative or line[at + 1] == _PLUS)
        at, written = _digits(line, start, 0.0)
        exponent = exponent + (-written if is_negative else written) if at > start else np.inf
    if not 0 < n_digits <= _MOST_DIGITS or abs(exponent) > _HIGHEST_EXPONENT:
        return -1, 0.0
    return at, sign * (value * 10.0 ** np.int64(exponent) if exponent and value else value)


@kernel
def _read_line(
    line: np.ndarray,
    delimiter: int,
    mark: int,
    is_value: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    spans: np.ndarray,
) -> int:
    """Parse the bytes of `line`. Returns its number of non-zeros, or −1 if it is not plain.

    `is_value` (fields) marks the numbers. The non-zeros go to `indices` and `data`, and the bounds
    of each other field to `spans`. The line ends in a newline, at which every loop stops.
    """
    at = count = n_values = n_texts = 0
    end = len(line) - 1
    for field in range(len(is_value)):
        if at > end:
            return -1
        while line[at] == _SPACE:
            at += 1
        is_quoted = line[at] == _QUOTE
        at += is_quoted
        if is_value[field]:
            at, value = _number(line, at, mark if is_quoted or mark != delimiter else 0)
            if at < 0:
                return -1
            indices[count], data[count] = n_values, value
            count, n_values = count + (value != 0), n_values + 1
        else:
            spans[n_texts, 0] = at
            while at < end and line[at] != (_QUOTE if is_quoted else delimiter):
                at += 1
            spans[n_texts, 1], n_texts = at, n_texts + 1
        if is_quoted and line[at] != _QUOTE:
            return -1
        at += is_quoted
        while line[at] == _SPACE != delimiter:
            at += 1
        if at < end and line[at] != delimiter:
            return -1
        at += 1
    for rest in line[at:end]:  # spreadsheets add empty fields
        if rest != delimiter and rest != _SPACE:
            return -1
    return count
