"""Infers a source's decimal mark and date order from its cells, for `conversion`.

"1,234" and "03/04/2025" can each be read in two ways, but "1,5" and "30/04/2025" in only one. The
first such unambiguous cell settles the convention for the whole source, earlier rows included. An
answer never changes afterwards. If a cell is ambiguous and nothing settles it, loading fails, with
the one exception that `Survey` describes.

A column that also accepts text is weaker evidence, as "1,2" may be just text. Its cells settle the
convention for that column alone, and only if the other columns have not settled it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from datetime import time
from decimal import Decimal
from typing import Any, NamedTuple

from rete.data.annotations import FieldType
from rete.data.cells import DATES, NUMBERS, Conventions
from rete.data.chunks import CHUNK, Chunk
from rete.data.spellings import (
    AMBIGUOUS,
    ISO_DATE,
    all_match,
    day_first,
    decimal_mark,
    plain_number,
)
from rete.errors import InputError, show

_NO_TEXT = NUMBERS | DATES | {bool, time}


class Question(NamedTuple):
    """A convention that has to be inferred.

    Attributes:
        types: The field types whose cells depend on the answer.
        marks: A cell with none of these characters is no evidence.
        shown: Returns the answer that a cell implies, or AMBIGUOUS, or None if it is no evidence.
        advice: The end of the error message about an ambiguous cell.
    """

    types: frozenset[Any]
    marks: str
    shown: Callable[[str], Any]
    advice: str


DECIMAL = Question(
    NUMBERS,
    ".,",
    decimal_mark,
    'may have a decimal mark or a thousands mark. Pass decimal="." or decimal=","',
)
DAYFIRST = Question(
    DATES,
    "/-",
    day_first,
    "may have its day or its month first. Pass dayfirst=True or dayfirst=False",
)


def conventions_of(cell: object, wanted: FieldType) -> Conventions:
    """What a lone cell shows. Raises ValueError if it can be read in two ways."""
    if not isinstance(cell, str):
        return Conventions()
    mark, order = (
        None if each.types.isdisjoint(wanted.choices) else each.shown(cell.strip())
        for each in (DECIMAL, DAYFIRST)
    )
    if mark == AMBIGUOUS and "," in cell:
        raise ValueError("is ambiguous: its comma may be a decimal mark or a thousands mark")
    if order == AMBIGUOUS:
        raise ValueError("is ambiguous: it may have its day or its month first")
    return Conventions("." if mark == AMBIGUOUS else mark, order)


class Survey:
    """Collects the evidence on one question, chunk by chunk.

    `given` is the user's option, which settles the question from the start unless it is None.

    With `trusts_points`, "1.234" is no error. Its point is taken as a decimal point unless a cell
    within about `CHUNK` rows shows otherwise. "1,234" still needs evidence.
    """

    def __init__(
        self, question: Question, types: Mapping[str, FieldType], given: Any, trusts_points: bool
    ) -> None:
        self._question, self._types, self._trusts_points = question, types, trusts_points
        asked = [name for name, t in types.items() if not question.types.isdisjoint(t.choices)]
        # A scope is a set of columns that share an answer. The scope None has all the columns that
        # accept no text, and its answer overrides the others. Each other column is its own scope.
        self._scopes: dict[str | None, list[str]] = {
            None: [name for name in asked if _NO_TEXT.issuperset(types[name].choices)]
        }
        self._scopes |= {name: [name] for name in asked if name not in self._scopes[None]}
        self._answers: dict[str | None, Any] = {} if given is None else {None: given}
        # For each open scope, the error to raise if its first ambiguous cell is never settled.
        self._doubts: dict[str | None, InputError] = {}
        # For each open scope, the row at which to stop waiting and assume a decimal point.
        self._trusted_from: dict[str | None, int] = {}

    def answer(self, name: str) -> Any:
        return self._answers.get(None, self._answers.get(name))

    @property
    def is_waiting(self) -> bool:
        """Whether some cell so far depends on an answer that is still to come."""
        return bool(self._doubts or self._trusted_from)

    def look_at(self, chunk: Chunk) -> None:
        for scope, names in self._scopes.items():
            if None not in self._answers and scope not in self._answers:
                self._look(chunk, scope, [name for name in names if name in chunk.columns])

    def conclude(self) -> None:
        """No more cells will come. Raises if one is still ambiguous."""
        for scope in list(self._trusted_from):
            if scope not in self._doubts:
                self._settle(scope, ".")
        for doubt in self._doubts.values():
            raise doubt

    def _look(self, chunk: Chunk, scope: str | None, names: Sequence[str]) -> None:
        """Settle a scope by its first unambiguous cell in the chunk, or else note its doubts."""
        unclear = []
        for name in names:
            for cell in self._marked(chunk.columns[name]):
                if (answer := self._question.shown(cell.strip())) == AMBIGUOUS:
                    unclear.append((name, cell))
                elif answer is not None and (scope is None or self._fits(name, cell, answer)):
                    return self._settle(scope, answer)
        end = chunk.first_row + chunk.size
        if unclear and self._trusts_points:
            self._trusted_from.setdefault(scope, end + CHUNK * (chunk.size < CHUNK))
            unclear = [(name, cell) for name, cell in unclear if "," in cell]
        if unclear and scope not in self._doubts:
            name, cell = unclear[0]
            message = f"column {name}: {show(cell)} is ambiguous: it {self._question.advice}."
            self._doubts[scope] = chunk.error(chunk.columns[name].index(cell), name, message)
        if scope not in self._doubts and end >= self._trusted_from.get(scope, end + 1):
            self._settle(scope, ".")

    def _marked(self, cells: Sequence[Any]) -> Sequence[str]:
        """The distinct strings of a column, or nothing if none has one of the question's marks."""
        texts = [] if isinstance(cells, memoryview) else [c for c in cells if type(c) is str]
        if self._question is DAYFIRST and all_match(f"{ISO_DATE}(?:[T ][^\n]*)?", texts):
            return ()  # The year comes first in all of them.
        joined = "".join(texts)
        return [*dict.fromkeys(texts)] if any(m in joined for m in self._question.marks) else ()

    def _fits(self, name: str, cell: str, answer: Any) -> bool:
        """False if `answer` makes the cell a fraction, in a field whose numbers must be whole."""
        if self._question is not DECIMAL or {float, Decimal} & {*self._types[name].choices}:
            return True
        number = Decimal(plain_number(cell.strip(), answer))
        return number == number.to_integral_value()

    def _settle(self, scope: str | None, answer: Any) -> None:
        self._answers[scope] = answer
        for each in self._scopes if scope is None else [scope]:
            self._doubts.pop(each, None)
            self._trusted_from.pop(each, None)
