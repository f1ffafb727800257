"""Deciding which columns of a table are the vectors, the labels and the ids."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from hch_core.errors import InputError
from hch_storage.sources.inference.candidates import list_columns, series_among, unreadable
from hch_storage.sources.inference.fields import Field, odd_columns
from hch_storage.sources.inference.names import IDS, names_ids, names_labels, names_vectors, squeezed, words
from hch_storage.sources.read_options import NONE, ReadOptions
from hch_storage.sources.refusals import NoSuchColumnError, listed, shown
from hch_storage.tables.table import EVERYTHING, Wanted


@dataclass(frozen=True)
class Roles:
    """The columns of one table, and the user's choices among them."""

    name: str
    fields: Sequence[Field]
    options: ReadOptions
    wanted: Wanted = EVERYTHING

    def assign(self) -> tuple[list[Field], Field | None, Field | None]:
        """The columns of the vectors, the label column and the id column."""
        keyed = self._keyed()
        label, ids = self._label(keyed), self._ids(keyed)
        if keyed:
            return self._one_kind([field for field in keyed if field not in (label, ids)]), label, ids
        free = [field for field in self.plain() if field not in (label, ids)]
        if lists := list_columns(self.name, free):
            if not any(field.name for field in self.fields):  # without a header, no name can mark the ids
                ids = self._with_lone_text(free, label, ids)[1]
            return self._one_kind(lists), label, ids
        label, ids = self._with_lone_text(free, label, ids)
        numbers = [field for field in free if field.kind == "number"]
        numbers = [field for field in numbers if not field.is_count] or numbers
        series = series_among(numbers) or numbers
        if trained := self._trained_on(series, label, ids):
            return trained, label, ids
        odd = odd_columns(numbers)
        if series and all(names_vectors(field.name) for field in series):  # the rest is plainly no part of it
            odd = [field for field in odd if field in series]
        self._ask_about_odd_columns(odd, label, ids)
        chosen = {*series, *self._kept_by_choice(numbers)}
        return self._one_kind([field for field in numbers if field in chosen]), label, ids

    def metadata(self) -> dict[str, Field]:
        """The wanted columns that the table has: by their names, or else by those in another case."""
        exact = {field.name for field in self.fields}
        unclaimed = {name.casefold() for name in exact.difference(self.wanted.metadata)}
        names = (name for name in self.wanted.metadata if name in exact or name.casefold() in unclaimed)
        return {name: self._called(name, "--metadata") for name in names}

    def labels_alone(self) -> list[Field]:
        """The column of labels, or the columns of a label matrix, in a file given for its labels."""
        if self.options.label_column != NONE and (label := self._label([])):
            return [label]
        fields = [field for field in self.fields if field.kind != "blank"]
        fields = [field for field in self.plain() if field.kind != "blank" and not field.is_count] or fields
        if len(fields) > 1 and any(field.kind != "number" for field in fields):
            raise self._several("labels", fields, "--label-column")
        return fields

    def ids_alone(self) -> Field:
        """The column of ids, in a file given for its ids."""
        fields = [field for field in self.fields if field.kind != "blank"]
        texts = [field for field in fields if field.kind == "text"]
        likely = [field for field in texts if IDS.intersection(words(field.name)[-1:])]
        ids = self._ids([]) or self._only("ids", likely or fields, "--id-column")
        return ids or self.fields[0]

    def plain(self) -> list[Field]:
        """The columns whose names do not mark them as an index, ids, labels or metadata, nor partitions."""
        partitions = (field for field in self.fields if field.is_partition)
        marked = {*self._named_labels(), *partitions, *self.metadata().values()}
        return [f for f in self.fields if not (f in marked or f.is_row_index or names_ids(f.name))]

    def _trained_on(self, vectors: list[Field], *taken: Field | None) -> list[Field]:
        """The columns that the model was trained on, if all are here and `vectors` holds no others."""
        names = set(self.wanted.columns)
        found = [f for f in self.fields if f.name in names and f.kind == "number" and f not in taken]
        return found if len(found) == len(self.wanted.columns) and set(vectors) <= set(found) else []

    def _kept_by_choice(self, numbers: list[Field]) -> list[Field]:
        """The odd columns that the user keeps in the vectors by passing `none`."""
        no_labels = self.options.label_column == NONE and not self._named_labels()
        no_ids = self.options.id_column == NONE and not any(names_ids(field.name) for field in self.fields)
        return [field for field in odd_columns(numbers) if no_labels or (no_ids and field.is_distinct)]

    def _named_labels(self) -> list[Field]:
        coordinates = any(squeezed(field.name) == "x" and field.kind == "number" for field in self.fields)
        named = [field for field in self.fields if names_labels(field.name)]
        return [field for field in named if not (coordinates and squeezed(field.name) == "y")]

    def _label(self, keyed: list[Field]) -> Field | None:
        if (choice := self.options.label_column) is not None:
            return self._chosen(choice, "--label-column")
        taken = {*keyed, self._chosen(self.options.id_column, "--id-column")}
        found = [field for field in self._named_labels() if field not in taken]
        free = self.wanted.as_labels([field.name for field in found])
        found = [field for field in found if field.name in free]
        return self._only("labels", found if self.wanted.labels else found[:1], "--label-column")

    def _ids(self, keyed: list[Field]) -> Field | None:
        if (choice := self.options.id_column) is not None:
            return self._chosen(choice, "--id-column")
        taken = {*keyed, self._chosen(self.options.label_column, "--label-column")}
        fields = [field for field in self.fields if field not in taken and field.kind in ("number", "text")]
        fields = [field for field in fields if not field.is_partition]
        is_batch = any(
            field.name.startswith("response.") for field in self.fields
        )  # OpenAI's: `id` is its own
        found = (
            [field for field in fields if is_batch and field.name == "custom_id"]
            or [field for field in fields if squeezed(field.name) == "id"]
            or [field for field in fields if names_ids(field.name)]
            or [field for field in fields if field.is_row_index and field.kind == "text"]
        )
        return self._only("ids", found, "--id-column")

    def _with_lone_text(
        self, free: list[Field], label: Field | None, ids: Field | None
    ) -> tuple[Field | None, Field | None]:
        """The only text among numbers names the rows if it never repeats, and their classes otherwise."""
        texts = [field for field in free if field.kind == "text"]
        if len(texts) != 1 or "" in texts[0].sample:
            return label, ids
        if texts[0].is_distinct:
            return label, ids or (texts[0] if self.options.id_column is None else None)
        return label or (texts[0] if self.options.label_column is None else None), ids

    def _ask_about_odd_columns(self, odd: list[Field], label: Field | None, ids: Field | None) -> None:
        for field in odd:
            if not label and self.options.label_column is None:
                keep = "--label-column none" + (" --id-column none" if field.is_distinct else "")
            elif field.is_distinct and not ids and self.options.id_column is None:
                keep = "--id-column none"
            else:
                continue
            choice = shown(field.name) or field.number
            raise InputError(
                f"{self.name}: {field} holds whole numbers and is unlike the other columns, so it may be"
                f" labels or ids. Pass --label-column {choice} or --id-column {choice}; to keep it in the"
                f" vectors, pass {keep}; to leave it out, name the vectors' columns with --key."
            )

    def _keyed(self) -> list[Field]:
        """The columns that --key names: one, or a list of names, numbers and patterns."""
        key = self.options.key
        if key is None:
            return []
        parts = [key] if any(field.name == key for field in self.fields) else map(str.strip, key.split(","))
        return list(dict.fromkeys(field for part in parts for field in self._matching(part)))

    def _matching(self, pattern: str) -> list[Field]:
        matches = [field for field in self.fields if fnmatchcase(field.name, pattern)]
        within = [f for f in self.fields if f.kind == "list" and f.name.startswith(pattern + ".")]
        if within and all(field.kind in ("other", "blank") for field in matches):
            return within
        return matches or [self._called(pattern, "--key")]

    def _chosen(self, choice: str | None, option: str) -> Field | None:
        return None if choice is None or choice == NONE else self._called(choice, option)

    def _called(self, choice: str, option: str) -> Field:
        found = (
            [field for field in self.fields if field.name == choice]
            or [field for field in self.fields if field.name.casefold() == choice.casefold()]
            or [field for field in self.fields if str(field.number) == choice]
        )
        if not found:
            raise NoSuchColumnError(
                f"{self.name}: has no column {shown(choice)!r}. Pass {option} a number from 1 to"
                f" {len(self.fields):,}, or one of: {listed(map(str, self.fields), 20)}.",
                option,
            )
        if len(found) > 1:
            raise self._several(f"column {shown(choice)!r}", found, f"{option} and its number")
        return found[0]

    def _one_kind(self, fields: list[Field]) -> list[Field]:
        kinds = {field.kind for field in fields}
        if kinds == {"list"} and len(fields) > 1:
            raise self._several("vectors", fields, "--key")
        if len(fields) == 1 and kinds <= {"text", "other"} and names_vectors(fields[0].name):
            raise unreadable(self.name, fields[0])
        if kinds not in ({"list"}, {"number"}):
            raise InputError(
                f"{self.name}: has no numeric vectors in {listed(map(str, fields or self.fields))}."
                " Choose numeric columns, or one column of lists, with --key."
            )
        return fields

    def _only(self, what: str, found: list[Field], option: str) -> Field | None:
        if len(found) > 1:
            raise self._several(what, found, option)
        return found[0] if found else None

    def _several(self, what: str, found: list[Field], option: str) -> InputError:
        return InputError(
            f"{self.name}: several columns could be the {what}: {listed(map(str, found), 20)}."
            f" Choose one with {option}."
        )
