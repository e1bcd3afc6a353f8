"""Works out a source's decimal mark and order of days from the cells that show them.

The first cell that can only be read one way settles a convention for the whole source. A cell in
a column that also takes text is never such a cell, as "1,2" may be just text. It settles the
convention for its own column alone, and only if the other columns have not.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from datetime import time
from decimal import Decimal
from typing import Any, NamedTuple

from rete.data.annotations import FieldType
from rete.data.cells import DATES, NUMBERS
from rete.data.chunks import CHUNK, Chunk
from rete.data.spellings import AMBIGUOUS, day_first, decimal_mark, plain_number
from rete.errors import InputError, show

_NO_TEXT = NUMBERS | DATES | {bool, time}


class Question(NamedTuple):
    """`shown` gives what a cell shows, and only a cell with one of the `marks` shows anything."""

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


class Survey:
    """What the cells so far say about one question. `given` is the option that answers it.

    With `trusts_points`, 1.234 is a little over one unless something near it says otherwise.
    """

    def __init__(
        self, question: Question, types: Mapping[str, FieldType], given: Any, trusts_points: bool
    ) -> None:
        self._question, self._types, self._trusts_points = question, types, trusts_points
        asked = [name for name, t in types.items() if not question.types.isdisjoint(t.choices)]
        # A scope is a set of columns with one answer. That of all which take no text comes first.
        self._scopes: dict[str | None, list[str]] = {
            None: [name for name in asked if _NO_TEXT.issuperset(types[name].choices)]
        }
        self._scopes |= {name: [name] for name in asked if name not in self._scopes[None]}
        self._answers: dict[str | None, Any] = {} if given is None else {None: given}
        self._doubts: dict[str | None, InputError] = {}
        self._trusted_from: dict[str | None, int] = {}  # the row at which points are believed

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
        """The distinct texts of a column, if any could show something."""
        texts = [] if isinstance(cells, memoryview) else [c for c in cells if type(c) is str]
        joined = "".join(texts)
        return [*dict.fromkeys(texts)] if any(m in joined for m in self._question.marks) else ()

    def _fits(self, name: str, cell: str, answer: Any) -> bool:
        """False for a fraction in a column whose numbers are whole."""
        if self._question is not DECIMAL or {float, Decimal} & {*self._types[name].choices}:
            return True
        number = Decimal(plain_number(cell.strip(), answer))
        return number == number.to_integral_value()

    def _settle(self, scope: str | None, answer: Any) -> None:
        self._answers[scope] = answer
        for each in self._scopes if scope is None else [scope]:
            self._doubts.pop(each, None)
            self._trusted_from.pop(each, None)
