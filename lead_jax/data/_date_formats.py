"""Dates that Stata, SPSS and SAS store as numbers, and mark by a column's display format."""

import re
from typing import NamedTuple

import numpy as np


class _Clock(NamedTuple):
    """The formats that count from one origin, in `steps` of one of NumPy's units."""

    formats: str
    origin: str
    unit: str
    steps: float = 1


_STATA = (
    _Clock(r"%-?(td|d).*", "1960-01-01", "D"),
    _Clock(r"%-?t[cC].*", "1960-01-01", "ms"),
    _Clock(r"%-?tw.*", "1960", "week"),
    _Clock(r"%-?tm.*", "1960-01", "M"),
    _Clock(r"%-?tq.*", "1960-01", "M", 3),
    _Clock(r"%-?th.*", "1960-01", "M", 6),
)
_SPSS = (_Clock(r"(?i)([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*", "1582-10-14", "s"),)
_SAS = (
    _Clock(
        r"(?i)(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|EURDFDT"
        r"|(B|E|IS)8601(DN|DT|DX|DZ|LX))[\d.]*",
        "1960-01-01",
        "ms",
        1000,
    ),
    _Clock(
        r"(?i)((DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|DATE|DAY|DOWNAME|JULDAY|JULIAN"
        r"|MONNAME|MONTH|MONYY|QTRR?|WEEKDAT[EX]|WEEKDAY|WEEK[UVW]|WORDDAT[EX]|YEAR|YYMON"
        r"|YYWEEK[UVW]|PDJUL[GI]|H(EB)?DATE|MINGUO|NENGO|NLDATE[A-Z]*|EURDF[A-Z]+|(B|E|IS)8601DA)"
        r"[\d.]*",
        "1960-01-01",
        "D",
    ),
)
_CLOCKS = {
    ".dta": _STATA,
    **dict.fromkeys((".sav", ".zsav", ".por"), _SPSS),
    **dict.fromkeys((".xpt", ".sas7bdat"), _SAS),
}
_WEEKS_IN_A_YEAR = 52  # Stata's last week of a year has eight days or nine.


def as_dates(numbers: np.ndarray, form: str, suffix: str) -> np.ndarray | None:
    """The dates in ISO's form, with "" for a gap. None if the column's format is no date's."""
    clock = next((clock for clock in _CLOCKS[suffix] if re.fullmatch(clock.formats, form)), None)
    if clock is None:
        return None
    present = np.isfinite(numbers)
    counts = np.floor(np.where(present, numbers, 0) * clock.steps).astype(np.int64)
    origin = np.datetime64(clock.origin)
    if clock.unit == "week":
        years, weeks = np.divmod(counts, _WEEKS_IN_A_YEAR)
        dates = origin + years.astype("timedelta64[Y]") + (7 * weeks).astype("timedelta64[D]")
    else:
        dates = origin + counts.astype(f"timedelta64[{clock.unit}]")
    has_times = (dates != dates.astype("datetime64[D]")).any()
    return np.where(present, np.datetime_as_string(dates, "ms" if has_times else "D"), "")
