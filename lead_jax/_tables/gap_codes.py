"""Numbers such as 999 and -9, which many data sets write for a missing value."""

import numpy as np

from lead_jax._tables.declarations import Remedies
from lead_jax.data._cells import Cells

_NINES = 10.0 ** np.arange(1, 10) - 1
_NEAR = 4  # A code stands alone if no other number of its sign has a quarter of its size.
_FAR = 20  # One row alone must stand this much further out, or it may be an honest outlier.


def reach(numbers: np.ndarray) -> np.ndarray:
    """Whether other numbers lie near or beyond 9, 99, 999 and so on. A second row has -9, -99."""
    ordinary = numbers[~np.isnan(numbers) & (_nines(numbers) == 0)]
    return np.array([_NEAR * (sign * ordinary).max(initial=0) > _NINES for sign in (1, -1)])


def may_hold_one(numbers: np.ndarray, reached: np.ndarray) -> bool:
    up, down = np.append(_NINES, np.inf)[reached.sum(axis=1)] - 2
    return bool(((numbers >= up) | (numbers <= -down)).any())


def check(cells: Cells, reached: np.ndarray, remedies: Remedies) -> None:
    """Raise at a code that lies beyond the reach of all sites' numbers."""
    numbers, nines = cells.numbers, _nines(cells.numbers)
    others = numbers[~np.isnan(numbers) & (nines == 0)]
    for code in np.unique(nines[nines != 0]) if len(np.unique(others)) > 1 else ():
        chosen, size = nines == code, abs(code)
        # Small codes are also common values, so they need more rows.
        least = max(5 if size == 9 else 3, len(cells.codes) / 200) if size < 999 else 2
        lone = size >= 999 and size > _FAR * abs(others).max()
        beyond = size in _NINES[~reached[0 if code > 0 else 1]]
        if beyond and (lone or cells.rows_with(chosen) >= least):
            raise cells.error(
                chosen,
                f"is in {cells.rows_with(chosen):,} row(s), far from all other values. It looks"
                f" like a code for a gap, as {remedies.gap_code(f'{numbers[chosen][0]:.8g}')} would"
                " read it.",
                f"If it is such a code, {remedies.gap(cells.name)}. If it is a number,"
                f" {remedies.number(cells.name)}.",
            )


def _nines(numbers: np.ndarray) -> np.ndarray:
    """999 for 999, 999.9 and its companions 997 and 998, and so on. 0 for other numbers."""
    found, size = np.zeros(len(numbers)), abs(numbers)
    for nines in _NINES[np.nanmax(size, initial=0) >= _NINES - 2]:
        rest = (size[near := np.flatnonzero(abs(size - nines) <= 2)] - nines).round(3)
        found[near[np.isin(rest, (0, 0.9, 0.99, -1, -2) if nines > 9 else 0)]] = nines
    return np.copysign(found, numbers)
