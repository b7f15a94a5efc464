"""What a plan found. It holds pooled figures alone, and is the same at every site."""

import msgspec

from lead_jax._glm.regressions import REGRESSIONS, Regression
from lead_jax.data._dataset import Feature

FORMAT_VERSION = 2


class Coefficient(msgspec.Struct):
    """`outcome` is the class in a multinomial model. A `note` says what is lacking, and why.

    `weight_error` is the standard deviation by which the secret weights have moved the estimate.
    """

    term: str
    outcome: str = ""
    estimate: float | None = None
    std_error: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    p_value: float | None = None
    model_std_error: float | None = None
    sandwich_std_error: float | None = None
    note: str = ""
    weight_error: float | None = None


class Descriptive(msgspec.Struct):
    """Over a model's rows: a mean with its standard deviation, or a count for each level.

    A column that one or two rows dominate has neither.
    """

    name: str
    mean: float | None = None
    sd: float | None = None
    counts: dict[str, int] = {}


class Bin(msgspec.Struct):
    """The rows with predictions from `low` to `high`, and their means. An outer end is None."""

    rows: int
    predicted: float
    observed: float
    low: float | None = None
    high: float | None = None


class Check(msgspec.Struct):
    """How well one outcome or class is predicted. The bins are in the order of the prediction."""

    label: str
    rmse: float
    bins: list[Bin]
    auc: float | None = None


class Trial(msgspec.Struct):
    """A penalty, with the mean deviance of the rows that were held out."""

    l1: float
    l2: float
    deviance: float


class Fit(msgspec.Struct):
    """
    Attributes:
        status: "ok"; "incomplete", which lacks something that was asked for; or "stopped".
        notes: What is lacking, why, and what to try.
        event: What a binomial or Cox model counts as one.
        recoded: The values of its columns that were not read as they are written.
        mean_score: For Cox, xβ at the pooled means, to which its predictions are relative.
        levels: Of each factor, with the reference first.
        rows_dropped: For a gap. Here and in `gaps`, None stands for a count that is hidden.
        gaps: Each column's, among all rows.
        rounds: The sums that fitting it took, with those of the folds.
        folds: In how many parts it was cross-validated, or 0.
    """

    name: str
    family: str
    formula: str
    status: str = "stopped"
    notes: list[str] = []
    rows_used: int = 0
    rows_dropped: int | None = 0
    gaps: dict[str, int | None] = {}
    levels: dict[str, list[str]] = {}
    classes: list[str] = []
    descriptives: list[Descriptive] = []
    coefficients: list[Coefficient] = []
    statistics: dict[str, float] = {}
    solver: str = ""
    rounds: int = 0
    folds: int = 0
    trials: list[Trial] = []
    checks: list[Check] = []
    event: str = ""
    recoded: list[dict[str, str]] = []
    mean_score: float = 0.0

    @property
    def regression(self) -> Regression:
        return REGRESSIONS[self.family]


class Results(msgspec.Struct):
    """`consents` are those that the plan needs of every site. `features` read the columns."""

    format_version: int
    version: str
    sites: list[str]
    min_cell: int
    consents: list[str]
    models: list[Fit]
    features: dict[str, Feature] = {}
    exact: bool = True  # Otherwise the rows had secret weights, and the counts have noise.
    rehearsal: bool = False
