"""What a kind of row must say about itself.

Reading a survey imports every kind, so a kind imports neither JAX nor PyMC: they are handed to it. SciPy is imported
where it is used, as it takes a second to load.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np

from wormfit.errors import Fault, Offer, offer
from wormfit.findings.finding import Finding
from wormfit.observations.row import Row
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.measures import Form, Measure
from wormfit.spec.model import Model, Parameter
from wormfit.wording import counted

Problem: TypeAlias = tuple[str, str, *tuple[Offer, ...]]  # with its remedy; offers name columns as we do
Problems: TypeAlias = Iterator[Problem]
Cells: TypeAlias = Mapping[str, Any]  # those that a row fills, by column
SMALLEST = 1e-30  # expectations stay above 0, so that a far-off proposal has a likelihood to compare
ROW_WEIGHTS = "row weights"  # the table by which the sampler multiplies each row's log likelihood, in a weighted fit


@dataclass(frozen=True)
class Column:
    """A multiple is a count times some number. A setting is a share, or the name of a parameter."""

    name: str
    holds: Literal["whole", "multiple", "real", "share", "setting", "error", "label"]
    least: int = 0  # of a whole number
    needs: str | None = None  # another column, without which it means nothing; an error is of that column
    gives_way_to: tuple[str, ...] = ()  # beside all of these it is not read
    in_percent: str | None = None  # the column that a whole number's heading means if it has a % sign
    is_design: bool = False  # it changes the likelihood, so a heading that nearly spells it is a fault


AGES = Column("age_min", "real", is_design=True), Column("age_max", "real", needs="age_min", is_design=True)


@dataclass(frozen=True)
class Sample:
    """A problem's rows of one kind, under some values of the unknowns.

    Arrays have the rows last. They are `xp`'s: NumPy's, with the draws first, or JAX's or PyTensor's for one draw.
    """

    rows: Sequence[Row]
    measures: Sequence[Measure]
    observed: Any
    sizes: Any
    parameters: Mapping[str, Parameter]  # of the observations, as the problem uses them
    value: Callable[[str], Any]  # of a parameter, ready to broadcast against the rows
    xp: Any
    tables: Mapping[str, Any]  # as the kind's `tables` gives them
    probed: Any = None  # the values of the kind's `probes`, by row and then by probe; shorter rows are padded with 1

    def each(self, cells: Sequence[float | str]) -> Any:
        """For each row, its number or the value of the parameter that it names."""
        found: Any = np.array([0.0 if isinstance(cell, str) else cell for cell in cells])
        for name in sorted({cell for cell in cells if isinstance(cell, str)}):
            found = self.xp.where(np.array([cell == name for cell in cells]), self.value(name), found)
        return found

    def setting(self, column: str) -> Any:
        """Each row's own, or else the study's, or else 1."""
        fallback: float | str = column if column in self.parameters else 1.0
        return self.each([fallback if (cell := getattr(row, column)) is None else cell for row in self.rows])


@dataclass(frozen=True)
class Kind(ABC):
    name: ClassVar[str]  # of the column that holds what was observed
    columns: ClassVar[tuple[Column, ...]]
    required: ClassVar[tuple[str, ...]]  # the columns that every row fills
    form: ClassVar[Form]  # of the measures that it can observe
    order: ClassVar[int] = 100  # among the kinds
    # Files of format 1 could have a spare column of this name, so it is read only in rows that hold nothing else.
    gives_way: ClassVar[bool] = True
    is_whole: ClassVar[bool] = True  # whether what is observed is a whole number
    needs_time: ClassVar[bool] = True  # if so, it also makes a trajectory the default
    needs_interval: ClassVar[bool] = False  # whether it grows with the time that a row covers
    counts_from_origin: ClassVar[bool] = False  # whether a series' first row runs from t = 0
    is_of_one_host: ClassVar[bool] = False  # if so, a table's rows may be alike, and its other columns describe hosts
    noun: ClassVar[str]  # for several observations added up
    quantity: ClassVar[str]  # on an axis

    @property
    def data_columns(self) -> tuple[str, ...]:
        """Those that reach the likelihood only as `observed` and `size`, and so need nothing compiled afresh."""
        return self.required

    # Its rules

    def problems(self, cells: Cells) -> Problems:
        return iter(())

    def faults_between(self, rows: Sequence[Row]) -> Iterator[Fault]:
        """Among the rows of this kind that see one thing at one site."""
        return iter(())

    def faults_in_file(self, rows: Sequence[Row]) -> Iterator[Fault]:
        """Among all of a file's rows of this kind. These stop a batch too."""
        return iter(())

    def prepared(self, rows: Sequence[Row], origin: date | None) -> list[Row | None]:
        """Return such rows as they are fitted, with None for one that is left out."""
        return list(rows)

    def starts(self, times: Sequence[float]) -> list[float]:
        """When each such row begins, from their sorted `time`s. Flows are counted since the time before."""
        return [0.0, *times[:-1]] if self.form == "flows" else list(times)

    def gathered(self, rows: Sequence[Row]) -> list[Row | None]:
        """All the prepared rows of this kind, with any that are fitted together in the place of the first."""
        return list(rows)

    # What it needs of the model

    def default_measure(self, model: Model, population: str) -> Measure | Problem:
        """What a row with no `measure` sees; or else the problem and its remedy."""
        remedy = f"Add a column `measure`, and define it under [measures] in the model with `{self.form}`."
        cases = offer("they are new cases", is_guess=True, columns={"cases": self.name})
        return f"a row of `{self.name}` must say what was measured.", remedy, cases

    def as_measured(self, model: Model, measure: Measure) -> Measure:
        """A measure, in the units of the rows. It raises an InputError if the model cannot give those."""
        return measure

    def parameters(self, rows: Sequence[Row], measures: Sequence[Measure]) -> dict[str, Parameter | None]:
        """Those of the observations that the rows can use, with a default; None where only a study can give one."""
        return {}

    def probes(self, measure: Measure) -> Sequence[Node]:
        """Return any expressions of the model that a row's likelihood needs besides the measure's own value."""
        return ()

    # Its likelihood and its simulation

    def observed(self, row: Row) -> float:
        return float(getattr(row, self.name))

    def size(self, row: Row) -> float:
        """How many were examined, or 0."""
        return 0.0

    def tables(self, rows: Sequence[Row]) -> dict[str, np.ndarray]:
        """Any further data of the likelihood. Rows whose tables have the same shapes share what is compiled."""
        return {}

    def weighted_tables(self, tables: Mapping[str, np.ndarray], weights: np.ndarray) -> dict[str, np.ndarray]:
        """Return the tables for a fit in which each row has a weight. A kind must override this if it adds a
        `Potential` to PyMC. If it has `scores_to_leave_out`, the weights replace its distinct observations' repeats."""
        return {**tables, ROW_WEIGHTS: weights}

    def location(self, sample: Sample, true: Any) -> Any:
        """What the likelihood takes, from the measure's true value."""
        return sample.xp.maximum(true, SMALLEST)

    def expected(self, sample: Sample, location: np.ndarray) -> np.ndarray:
        """The value to show beside each row: for each one examined, if some were."""
        return location

    @abstractmethod
    def add_to_pymc(self, pm: Any, name: str, sample: Sample, location: Any) -> None: ...

    def distribution(self, sample: Sample, location: np.ndarray) -> Any:
        """The same, frozen in SciPy. Without it, a kind must give its own `log_likelihood` and `simulate`."""
        raise NotImplementedError

    def log_likelihood(self, sample: Sample, location: np.ndarray) -> np.ndarray:
        distribution = self.distribution(sample, location)
        return np.asarray((distribution.logpmf if self.is_whole else distribution.logpdf)(sample.observed))

    def scores_to_leave_out(self, sample: Sample, expected: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each row, where rows hold many observations: the log likelihood of each distinct one, and its repeats."""
        return iter(())

    def classes(self, sample: Sample, expected: np.ndarray) -> Iterator[tuple[list[str], np.ndarray, np.ndarray]]:
        """Likewise, for each row: classes of their values, how many are in each, and by draw the chance of each."""
        return iter(())

    def made_up(self, sample: Sample, location: np.ndarray, random: np.random.Generator) -> list[Row] | None:
        """Likewise, the rows as one draw might have given them."""
        return None

    def simulate(self, sample: Sample, location: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return np.asarray(self.distribution(sample, location).rvs(location.shape, random_state=random))

    def proves_infection(self, row: Row, fixed: Mapping[str, float], estimated: Sequence[str]) -> bool:
        """Whether the row could not be seen with its measure at 0."""
        return row.observed > 0

    def weight(self, row: Row) -> float:
        """What an observation is multiplied by before it is added to others."""
        return 1.0

    def stabilised(self, total: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Such a sum, on a scale where its noise is near enough to normal. This is Anscombe's, for counts."""
        return np.sqrt(total + 3 / 8)

    # Its words

    @abstractmethod
    def likelihood_in_words(self, sample: Sample) -> str: ...

    def allowances(self, sample: Sample) -> list[str]:
        """What the likelihood allows for, in a paper's words."""
        return []

    def caveats(self, rows: Sequence[Row]) -> list[Finding]:
        return []

    def label_parts(self, row: Row) -> list[str]:
        return []

    def in_all(self, rows: Sequence[Row]) -> str:
        """Prepared rows, in a few words."""
        if self.needs_interval:
            return f"{sum(row.observed for row in rows):,.0f} {self.noun}"
        low, high = min(row.observed for row in rows), max(row.observed for row in rows)
        return f"{counted(len(rows), 'row')} of {self.name} from {low:,.6g} to {high:,.6g}"

    def in_words(self, row: Row) -> str:
        return f"{row.observed:,.10g}"
