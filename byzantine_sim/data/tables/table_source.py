"""From a table to samples, in the same way for every format."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from byzantine_sim.data.dataset import DataError, Dataset, Request, Samples, naming
from byzantine_sim.data.source import OwnSource, add_doubt, add_note, labelled
from byzantine_sim.data.spellings import essence, reconcile
from byzantine_sim.data.tables import numerals
from byzantine_sim.data.tables.cells import gap_spellings, listed, quoted
from byzantine_sim.data.tables.column_kinds import Kind, categories_of, kind_of, numbers_of
from byzantine_sim.data.tables.fitting import (
    Feature,
    Unfitted,
    fit_columns,
    require_dense_size,
)
from byzantine_sim.data.tables.table import Roles, Stack, Table, stack
from byzantine_sim.data.tables.target_column import as_names, has_words, numeric_targets
from byzantine_sim.data.targets import Locate, encode_owners, encode_targets
from byzantine_sim.numerics.vectors import Array

Categories: TypeAlias = Literal["one-hot"]
Missing: TypeAlias = Literal["drop", "mean"]
Gaps: TypeAlias = dict[int, set[str]]  # for each column that has gaps, how they are spelled

_MOST_COLUMNS = 10  # in a message


@dataclass(frozen=True, kw_only=True, eq=False)
class TableSource(OwnSource):
    """A source with one sample a row, and columns of numbers or text that may have gaps."""

    target: str | None = None
    ignore: tuple[str, ...] = ()
    categories: Categories | None = None
    categorical: tuple[str, ...] = ()
    missing: Missing | None = None

    @abstractmethod
    def tables(self) -> tuple[Table, Table | None]:
        """The table to train on, and the one to test on if there is one."""

    def read(self, request: Request) -> Dataset:
        table, test = self.tables()
        with naming(table.origin):
            roles = self._roles(table, request.owner_column)
        cells = stack(table, roles, test)
        kinds = {column: kind_of(cells, column) for column in roles.features}
        gaps = {column: kind.gaps for column, kind in kinds.items()} | self._label_gaps(cells)
        gaps = {column: spellings for column, spellings in gaps.items() if spellings}
        self._require_settings(cells, kinds, gaps)
        rows, of_drops = self._complete_rows(cells, gaps)
        count = int(np.searchsorted(rows, cells.training_rows))

        targets, of_labels = self._targets(cells, rows, request.classify)
        y, classes = encode_targets(targets, request.classify, _locator(cells, rows, roles.target))
        owners, of_owners = self._owners(cells, rows[:count])
        x, features, of_features = self._features(cells, kinds, rows)
        train = Samples(x[:count], y[:count], owners)
        tested = None if test is None else Samples(x[count:], y[count:])
        dataset = Dataset(train, tested, classes)
        if any(f.categories is not None for f in features) or (gaps and self.missing == "mean"):
            dataset = Unfitted(train, tested, classes, features=features, origin=table.origin)
        lost = _describe_lost(cells, rows, gaps, roles.target, "classes") if classes else ""
        notes = [
            table.note,
            of_drops,
            _describe_lost(cells, rows[:count], gaps, roles.owner, "owners"),
            self._describe_filling(cells, kinds, rows),
            of_labels,
            of_owners,
            *of_features,
        ]
        if self._guesses_target(table) and any(kind.names for kind in kinds.values()):
            # With text allowed among the features, nothing else shows a mistaken target.
            notes.insert(0, f"data.target is not set, so it is {table.name(roles.target)!r}.")
        return labelled(add_doubt(add_note(dataset, *notes), lost), targets)

    def fitted(self, dataset: Dataset) -> Dataset:
        return fit_columns(dataset)

    def _guesses_target(self, table: Table) -> bool:
        return self.target is None and not table.names_target

    def _roles(self, table: Table, owner_column: str | None) -> Roles:
        owner = None if owner_column is None else table.find(owner_column, "the owner column")
        ignored = {table.find(name, "data.ignore") for name in self.ignore}
        declared = {table.find(name, "data.categorical") for name in self.categorical}
        columns = [
            column
            for column in range(len(table.header))
            if column not in ignored and column != owner and not table.is_margin(column)
        ]
        target = None if self.target is None else table.find(self.target, "data.target")
        if target in ignored:
            raise DataError(f"data.target is {self.target!r}, which data.ignore lists too.")
        if target is None and columns:
            target = columns[-1]
        features = [column for column in columns if column != target]
        if target is None or not features:
            raise DataError("a table needs a target column and at least one feature column.")
        categorical = table.categorical | declared
        return Roles(features=features, target=target, owner=owner, categorical=categorical)

    def _label_gaps(self, cells: Stack) -> Gaps:
        """The gaps of the target and the owner. Without ``missing``, "NA" may be a name."""
        gaps = {}
        for column in cells.roles.used[len(cells.roles.features) :]:
            words = set(cells.columns[column].words)
            if self.missing is None or column in cells.roles.categorical:
                gaps[column] = words & {""}
            else:
                numeric = any(map(numerals.is_number, words))
                gaps[column] = gap_spellings(words, among_numbers=numeric)
        return gaps

    def _require_settings(self, cells: Stack, kinds: dict[int, Kind], gaps: Gaps) -> None:
        """One message for both settings, so that the second is no surprise."""
        table, faults = cells.table, []
        text = [column for column, kind in kinds.items() if kind.names]
        if text and self.categories is None:
            row, word = cells.columns[text[0]].first(kinds[text[0]].names)
            others = [repr(table.name(column)) for column in text[1:]]
            faults.append(
                f"{cells.locate(row, text[0])}: {quoted(word)} is a category, not a number. "
                'Set data.categories = "one-hot" to make features of this column'
                f"{' and of ' + listed(others, _MOST_COLUMNS) if others else ''}, or "
                f"{table.how_to_ignore(text[0])}."
                + " If these are the labels, set data.target."
                * self._guesses_target(table)
            )
        if gaps and self.missing is None:
            row, column, word = min(
                (row, column, word)
                for column, spellings in gaps.items()
                for row, word in [cells.columns[column].first(spellings)]
            )
            source, row, there = cells.trace(row, column)
            again = faults and source is table
            where = f"In {source.place(row, there)}" if again else source.locate(row, there)
            what = f"{quoted(word)} marks a gap" if word else source.empty_cell
            mean = ', or to "mean" to fill gaps in' if column in kinds else ""
            faults.append(
                f'{where}{"," if again else ":"} {what}. Mend it, or set data.missing to "drop" '
                f"to leave such rows out{mean}."
            )
        if faults:
            raise DataError(" ".join(faults))

    def _complete_rows(self, cells: Stack, gaps: Gaps) -> tuple[Array, str]:
        """The rows that stay, and a note. A target or an owner is never made up."""
        if self.missing == "mean":
            gaps = {c: gaps[c] for c in (cells.roles.target, cells.roles.owner) if c in gaps}
        if not gaps:
            return np.arange(len(cells)), ""
        dropped = np.zeros(len(cells), bool)
        for column, spellings in gaps.items():
            holes = cells.columns[column].holds(spellings)
            dropped[: len(holes)] |= holes  # the owners end with the training rows
        causes = _count_gaps(cells, gaps, np.arange(len(cells)))
        parts = [(cells.table, dropped[: cells.training_rows], "rows")]
        if cells.test is not None:
            parts.append((cells.test[0], dropped[cells.training_rows :], "test rows"))
        for table, lost, _ in parts:
            if lost.all():
                raise DataError(
                    f"{table.origin}: every row has a gap, so data.missing leaves none: {causes}. "
                    "Fill in or leave out the columns with the most."
                )
        counts = " and ".join(f"{lost.sum():,} of {len(lost):,} {noun}" for _, lost, noun in parts)
        return np.flatnonzero(~dropped), f"Dropped {counts} for gaps in {causes}."

    def _describe_filling(self, cells: Stack, kinds: dict[int, Kind], rows: Array) -> str:
        if self.missing != "mean":
            return ""
        numbers = _count_gaps(cells, {c: k.gaps for c, k in kinds.items() if not k.names}, rows)
        text = _count_gaps(cells, {c: k.gaps for c, k in kinds.items() if k.names}, rows)
        notes = [f"The training set's mean fills the gaps in {numbers}."] if numbers else []
        notes += [f"A gap is a category of its own in {text}."] if text else []
        return " ".join(notes)

    def _targets(self, cells: Stack, rows: Array, classify: bool | None) -> tuple[Array, str]:
        table, column = cells.table, cells.roles.target
        locate, note = _locator(cells, rows, column), ""
        labels = _words(cells, rows, column)
        as_text = any(table.matches(name) == [column] for name in self.categorical)
        # Spellings of a number are one class as it is.
        if classify is not False and (as_text or has_words(labels, table.mark)):
            labels, note = reconcile(labels, self.labels, "labels")
        numbers = None if as_text else numeric_targets(labels, table.mark, classify, locate)
        if numbers is not None:
            return numbers, note
        return as_names(labels, locate, has_quotes=table.has_quotes), note

    def _owners(self, cells: Stack, rows: Array) -> tuple[Array | None, str]:
        if (column := cells.roles.owner) is None:
            return None, ""
        locate = _locator(cells, rows, column)
        words, note = reconcile(_words(cells, rows, column), self.labels, "owners' names")
        names = as_names(words, locate, has_quotes=cells.table.has_quotes)
        return encode_owners(names, locate), note

    def _features(
        self, cells: Stack, kinds: dict[int, Kind], rows: Array
    ) -> tuple[Array, tuple[Feature, ...], list[str]]:
        table, features, notes = cells.table, [], []
        x = np.empty((len(rows), len(kinds)))
        for index, (column, kind) in enumerate(kinds.items()):
            names = None
            if kind.names:
                x[:, index], names, note = categories_of(cells, column, kind, rows, self.labels)
                notes.append(note)
            else:
                x[:, index] = numbers_of(cells, column, kind)[rows]
            ignore = table.how_to_ignore(column)
            features.append(
                Feature(name=table.name(column), categories=names, how_to_ignore=ignore)
            )
        widest = max(features, key=lambda feature: len(feature.categories or ()))
        if widest.categories:
            with naming(table.origin):
                require_dense_size(
                    len(rows),
                    sum(len(feature.categories or ()) or 1 for feature in features),
                    f"{widest.name!r} has {len(widest.categories):,} categories: group them, or "
                    f"{widest.how_to_ignore}",
                )
        return x, tuple(features), notes


def _words(cells: Stack, rows: Array, column: int) -> list[str]:
    words = cells.columns[column].words
    return [words[row] for row in rows.tolist()]


def _locator(cells: Stack, rows: Array, column: int) -> Locate:
    return lambda row: cells.locate(int(rows[row]), column)


def _count_gaps(cells: Stack, gaps: Gaps, rows: Array) -> str:
    """For example "'sex' (11: 'NA'), 'mass' (2: empty)", with the most gaps first."""
    counts = {}
    for column, spellings in gaps.items():
        holes = cells.columns[column].holds(spellings)
        if count := int(holes[rows[rows < len(holes)]].sum()):
            spelled = ", ".join(quoted(word) if word else "empty" for word in sorted(spellings))
            counts[column] = count, f"{cells.table.name(column)!r} ({count:,}: {spelled})"
    ranked = sorted(counts.values(), key=lambda entry: -entry[0])
    return listed([text for _, text in ranked], _MOST_COLUMNS)


def _describe_lost(cells: Stack, rows: Array, gaps: Gaps, column: int | None, what: str) -> str:
    """Dropping rows can take a whole class or owner with it, and so change the task."""
    if column is None or len(rows) == len(cells.columns[column].words):
        return ""
    kept = set(map(essence, set(_words(cells, rows, column))))
    names = set(cells.columns[column].words) - gaps.get(column, set())
    lost = [quoted(name) for name in sorted(names) if essence(name) not in kept]
    return f"No row is left of these {what}: {listed(lost, _MOST_COLUMNS)}." if lost else ""
