"""The interface of a kind of survey row: its columns, its rules, its likelihood and its description.

Reading a survey imports every kind, so a kind imports neither JAX nor PyMC: they are handed to it. SciPy is imported
where it is used, as it takes a second to load.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from types import ModuleType
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from wormfit.errors import Fault, Offer, offer
from wormfit.findings.finding import Finding
from wormfit.observations.arrays import Tensor
from wormfit.observations.row import Row
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.measures import Form, Measure
from wormfit.spec.model import Model
from wormfit.spec.model_parts import Parameter
from wormfit.wording import plural

# What is wrong with a row, the remedy, and any options that may fix it. Offers use wormfit's names for columns.
Objection: TypeAlias = tuple[str, str, *tuple[Offer, ...]]
Objections: TypeAlias = Iterator[Objection]
Cells: TypeAlias = Mapping[str, Any]  # a row's filled cells, by column
SMALLEST = 1e-30  # expectations stay above 0, so that a far-off proposal has a likelihood to compare
ROW_WEIGHTS = "row weights"  # the table by which the sampler multiplies each row's log likelihood, in a weighted fit


class FrequencyClasses(NamedTuple):
    """The observations in one row, grouped into classes by their value, as in a histogram."""

    labels: list[str]
    observed: Float[np.ndarray, " classes"]  # how many observations are in each class
    chances: Float[np.ndarray, "draws classes"]  # the fitted probability of each class


@dataclass(frozen=True)
class Column:
    """A column that a kind of row reads from a survey.

    `holds` says how a cell is parsed. A "multiple" is a count times some number, such as eggs per gram. A "setting" is
    a share or the name of a parameter. An "error" is the standard error of the column that it `needs`.
    """

    name: str
    holds: Literal["whole", "multiple", "real", "share", "setting", "error", "label"]
    least: int = 0  # the smallest whole number allowed
    needs: str | None = None  # another column, without which this one means nothing
    gives_way_to: tuple[str, ...] = ()  # this column is not read in a row that fills all of these
    in_percent: str | None = None  # the column that a whole number's heading means if it has a % sign
    is_design: bool = False  # whether it changes the likelihood; if so, a heading that nearly spells it is a fault


AGES = Column("age_min", "real", is_design=True), Column("age_max", "real", needs="age_min", is_design=True)


@dataclass(frozen=True)
class Sample:
    """All of a fit's rows of one kind, with the values of the unknowns: the input to that kind's likelihood.

    Arrays have the rows on their last axis, and belong to the library `xp`. With NumPy the draws are on the first axis.
    With JAX or PyTensor there is one draw.
    """

    rows: Sequence[Row]
    measures: Sequence[Measure]  # the measure of each row
    observed: Tensor  # each row's `Kind.observed`
    sizes: Tensor  # each row's `Kind.size`
    parameters: Mapping[str, Parameter]  # the observation parameters that the fit uses, such as a test's sensitivity
    value: Callable[[str], Tensor]  # returns a parameter's value, ready to broadcast against the rows
    xp: ModuleType
    tables: Mapping[str, Tensor]  # from `Kind.tables`
    probed: Tensor = None  # the values of the kind's `probes`, by row and then by probe; shorter rows are padded with 1

    def resolve_cells(self, cells: Sequence[float | str]) -> Tensor:
        """Return the value of one cell per row: its number, or the value of the parameter that it names."""
        values: Tensor = np.array([0.0 if isinstance(cell, str) else cell for cell in cells])
        for name in sorted({cell for cell in cells if isinstance(cell, str)}):
            values = self.xp.where(np.array([cell == name for cell in cells]), self.value(name), values)
        return values

    def setting(self, column: str) -> Tensor:
        """Return a setting, such as sensitivity, for each row: the row's cell, or else the study's value, or else 1."""
        fallback: float | str = column if column in self.parameters else 1.0
        return self.resolve_cells([fallback if (cell := getattr(row, column)) is None else cell for row in self.rows])


@dataclass(frozen=True)
class Kind(ABC):
    """A kind of survey row. The engine computes a measure's true value, and the kind says how that is observed.

    A subclass sets the class variables that have no default, and defines `add_to_pymc`, `distribution` and
    `likelihood_in_words`. The other methods are optional hooks.
    """

    name: ClassVar[str]  # also the name of the column that holds what was observed
    columns: ClassVar[tuple[Column, ...]]
    required: ClassVar[tuple[str, ...]]  # the columns that every row fills
    form: ClassVar[Form]  # the form of the measures that the kind can observe
    order: ClassVar[int] = 100  # the kind's position in `observations.KINDS`
    # Files of format 1 could have a spare column of this name, so it is read only in rows that hold nothing else.
    gives_way: ClassVar[bool] = True
    is_whole: ClassVar[bool] = True  # whether what is observed is a whole number
    needs_time: ClassVar[bool] = True  # whether a row must be dated; if so, a trajectory is the default regime
    needs_interval: ClassVar[bool] = False  # whether the observation grows with the time that a row covers
    counts_from_origin: ClassVar[bool] = False  # whether a series' first row runs from t = 0
    # Whether each row is one host. If so, a table may have identical rows, and its other columns describe hosts.
    is_of_one_host: ClassVar[bool] = False
    noun: ClassVar[str]  # what several observations are called when added up, such as "cases"
    quantity: ClassVar[str]  # the label of a figure's axis

    @property
    def data_columns(self) -> tuple[str, ...]:
        """Return the columns that reach the likelihood only as data, so that changing them compiles nothing afresh."""
        return self.required

    # Checking and preparing rows

    def check_cells(self, cells: Cells) -> Objections:
        """Yield an objection for each rule that one row's cells break."""
        return iter(())

    def check_series(self, rows: Sequence[Row]) -> Iterator[Fault]:
        """Yield the faults within a series: the rows of this kind that observe one quantity at one site."""
        return iter(())

    def check_file(self, rows: Sequence[Row]) -> Iterator[Fault]:
        """Yield the faults among all of a file's rows of this kind. Such a fault stops a whole batch."""
        return iter(())

    def prepare_series(self, rows: Sequence[Row], origin: date | None) -> list[Row | None]:
        """Return each row of a series as it is fitted, or None for a row that is left out. `origin` is t = 0."""
        return list(rows)

    def interval_starts(self, times: Sequence[float]) -> list[float]:
        """Return when each row of a series begins, from their sorted times. Flows count from the previous time."""
        return [0.0, *times[:-1]] if self.form == "flows" else list(times)

    def gather_rows(self, rows: Sequence[Row]) -> list[Row | None]:
        """Merge prepared rows that are fitted together into the first of them, and return None for the others."""
        return list(rows)

    # What the kind needs from the model

    def default_measure(self, model: Model, population: str) -> Measure | Objection:
        """Return the measure that a row observes if it names none, or an objection if there is no default."""
        remedy = f"Add a column `measure`, and define it under [measures] in the model with `{self.form}`."
        cases = offer("they are new cases", is_guess=True, columns={"cases": self.name})
        return f"a row of `{self.name}` must say what was measured.", remedy, cases

    def convert_measure(self, model: Model, measure: Measure) -> Measure:
        """Return a measure in the units of this kind's rows. Raise InputError if the model cannot give those."""
        return measure

    def parameters(self, rows: Sequence[Row], measures: Sequence[Measure]) -> dict[str, Parameter | None]:
        """Return the observation parameters that the rows can use, each with its default.

        The default is None for a parameter that is used only if the study gives it a value or a prior.
        """
        return {}

    def probes(self, measure: Measure) -> Sequence[Node]:
        """Return any expressions of the model that a row's likelihood needs besides the measure's own value."""
        return ()

    # Likelihood and simulation

    def observed(self, row: Row) -> float:
        """Return the number in a row that the likelihood scores."""
        return float(getattr(row, self.name))

    def size(self, row: Row) -> float:
        """Return how many individuals a row examined, or 0 if that does not apply."""
        return 0.0

    def tables(self, rows: Sequence[Row]) -> dict[str, np.ndarray]:
        """Return any further arrays that the likelihood needs. Fits with tables of one shape share compiled code."""
        return {}

    def weighted_tables(self, tables: Mapping[str, np.ndarray], weights: np.ndarray) -> dict[str, np.ndarray]:
        """Return the tables for a fit in which each row has a weight.

        A kind must override this if it adds a `Potential` to PyMC. If the kind has `scores_to_leave_out`, the weights
        replace the repeats of its distinct observations.
        """
        return {**tables, ROW_WEIGHTS: weights}

    def location(self, sample: Sample, true_value: Tensor) -> Tensor:
        """Convert the measure's true value to the likelihood's location, such as the chance of testing positive."""
        return sample.xp.maximum(true_value, SMALLEST)

    def expected(self, sample: Sample, location: Float[np.ndarray, "draws rows"]) -> Float[np.ndarray, "draws rows"]:
        """Return each row's expected observation. For a share, this is per individual examined."""
        return location

    @abstractmethod
    def add_to_pymc(self, pm: ModuleType, name: str, sample: Sample, location: Tensor) -> None:
        """Add the rows' likelihood to the current PyMC model, under `name`. `pm` is the module `pymc`."""

    def distribution(self, sample: Sample, location: Float[np.ndarray, "draws rows"]) -> Any:
        """Return the rows' likelihood as a frozen SciPy distribution, to match `add_to_pymc`.

        A kind that does not define this must override `log_likelihood` and `simulate`.
        """
        raise NotImplementedError

    def log_likelihood(
        self, sample: Sample, location: Float[np.ndarray, "draws rows"]
    ) -> Float[np.ndarray, "draws rows"]:
        """Return the log likelihood of each row under each draw."""
        distribution = self.distribution(sample, location)
        return np.asarray((distribution.logpmf if self.is_whole else distribution.logpdf)(sample.observed))

    def scores_to_leave_out(
        self, sample: Sample, expected: Float[np.ndarray, "draws rows"]
    ) -> Iterator[tuple[Float[np.ndarray, "draws distinct"], Float[np.ndarray, " distinct"]]]:
        """Yield, for each row, the log likelihood of its distinct observations and how often each occurs.

        Cross-validation uses these. Only a kind whose rows each hold many observations yields anything.
        """
        return iter(())

    def frequency_classes(
        self, sample: Sample, expected: Float[np.ndarray, "draws rows"]
    ) -> Iterator[FrequencyClasses]:
        """Yield each row's observed and fitted frequencies, if this kind's rows each hold many observations."""
        return iter(())

    def simulate_rows(
        self, sample: Sample, location: Float[np.ndarray, "draws rows"], random: np.random.Generator
    ) -> list[Row] | None:
        """Simulate whole rows for one draw, or return None if `simulate` gives all that a row holds."""
        return None

    def simulate(
        self, sample: Sample, location: Float[np.ndarray, "draws rows"], random: np.random.Generator
    ) -> Float[np.ndarray, "draws rows"]:
        """Simulate each row's observation under each draw."""
        return np.asarray(self.distribution(sample, location).rvs(location.shape, random_state=random))

    def proves_infection(self, row: Row, fixed: Mapping[str, float], estimated: Sequence[str]) -> bool:
        """Return whether the row would be impossible if its measure were 0.

        `fixed` holds the values of the fixed parameters, and `estimated` names the others.
        """
        return row.observed > 0

    def weight(self, row: Row) -> float:
        """Return what a row's observation is multiplied by before it is added to those of other rows."""
        return 1.0

    def stabilise_variance(
        self, total: Float[np.ndarray, "..."], size: Float[np.ndarray, "..."]
    ) -> Float[np.ndarray, "..."]:
        """Transform a weighted total of observations so that its noise is roughly normal.

        `size` is the number examined. The default is Anscombe's transform for counts.
        """
        return np.sqrt(total + 3 / 8)

    # Descriptions for reports and messages

    @abstractmethod
    def likelihood_in_words(self, sample: Sample) -> str:
        """Name the likelihood for a report's methods, as in "a Poisson likelihood for catches"."""

    def allowances(self, sample: Sample) -> list[str]:
        """Return phrases for what the likelihood allows for, such as "imperfect tests", for a report's methods."""
        return []

    def caveats(self, rows: Sequence[Row]) -> list[Finding]:
        """Return the assumptions that a fit to these rows makes."""
        return []

    def label_parts(self, row: Row) -> list[str]:
        """Return any phrases to add to a row's label, such as "pools of 10"."""
        return []

    def describe_rows(self, rows: Sequence[Row]) -> str:
        """Summarise prepared rows in a few words, such as "120 cases"."""
        if self.needs_interval:
            return f"{sum(row.observed for row in rows):,.0f} {self.noun}"
        low, high = min(row.observed for row in rows), max(row.observed for row in rows)
        return f"{plural(len(rows), 'row')} of {self.name} from {low:,.6g} to {high:,.6g}"

    def describe_row(self, row: Row) -> str:
        """Return one row's observation as a table shows it."""
        return f"{row.observed:,.10g}"
