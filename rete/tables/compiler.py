"""Leads a source through the modules of this package, from its cells to one clause."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from operator import getitem

import attrs

from rete.data.cells import Conventions
from rete.data.chunks import Chunk
from rete.data.conventions import DAYFIRST, DECIMAL, Survey
from rete.data.grids import Grid, read_grid
from rete.data.loading import Options
from rete.errors import InputError
from rete.language.clauses import Clause, clause
from rete.language.conditions import Pattern
from rete.language.expressions import WILDCARD
from rete.language.terms import Term
from rete.tables.blocks import Block, Mistake, Parsed, converted, parsed_blocks
from rete.tables.columns import Column, columns_of, copied_fields, header_schema
from rete.tables.table import RESULTS, DecisionTable, row_name, variable_for


def compile_table(source: object, when: type, then: type, hit: str, options: Options) -> Clause:
    grid = read_grid(header_schema(when, then), source, options)
    columns = columns_of(grid, when, then)
    copied = copied_fields(grid, columns, when, then)
    try:
        parsed = parsed_blocks(grid, columns)
        starts = [0, *accumulate(len(each.rows) for each in parsed)]
        conventions, blocks = _conventions(grid, columns, parsed, starts, options), []
        for start, each in zip(starts, parsed, strict=False):
            try:
                blocks.append(converted(each, conventions))
            except Mistake as mistake:
                mistake.row += start
                raise
    except Mistake as mistake:
        row, column = mistake.row, mistake.column
        place = grid.locate(row, column.place) or grid.place
        where = "" if place and place.sheet else f"{row_name(grid, row)}, "
        message = f"{where}column {column.name}: {mistake.reason}"
        raise InputError(message, row=row, column=column.name, place=place) from None
    if hit == "unique":
        _refuse_overlaps(grid, blocks, starts)
    return _clause(
        DecisionTable(grid, columns, blocks, hit == "all"), when, then, columns, copied, hit
    )


def _conventions(
    grid: Grid,
    columns: Sequence[Column],
    parsed: Sequence[Parsed],
    starts: Sequence[int],
    options: Options,
) -> tuple[Conventions, ...]:
    """The decimal mark and the date order for each column, inferred as `load` infers them."""
    types = {str(number): column.wanted for number, column in enumerate(columns)}
    samples: dict[str, dict[str, int]] = {name: {} for name in types}
    for start, each in zip(starts, parsed, strict=False):
        for own, found in zip(samples.values(), each.samples, strict=True):
            for text, row in found.items():
                own.setdefault(text, start + row)
    marks = Survey(DECIMAL, types, options.decimal, grid.trusts_points)
    orders = Survey(DAYFIRST, types, options.dayfirst, False)
    try:
        for survey in (marks, orders):
            survey.look_at(Chunk({name: list(own) for name, own in samples.items()}, 0, 1))
            survey.conclude()
    except InputError as error:
        assert error.column is not None and error.row is not None
        row = list(samples[error.column].values())[error.row]
        raise Mistake(row, columns[int(error.column)], str(error).split(": ", 2)[2]) from None
    return tuple(Conventions(marks.answer(name), orders.answer(name)) for name in types)


def _refuse_overlaps(grid: Grid, blocks: Sequence[Block], starts: Sequence[int]) -> None:
    for place, block in enumerate(blocks):
        for before, earlier in enumerate(blocks[: place + 1]):
            if earlier in block.disjoint and (earlier is not block or before == place):
                continue
            if pair := block.overlap_with(earlier, before == place):
                row, other = starts[place] + pair[0], starts[before] + pair[1]
                at = grid.locate(row, 0)
                raise InputError(
                    f'{row_name(grid, row)} overlaps {row_name(grid, other)}, and hit="unique" '
                    'lets only one row fit a fact. Narrow one of them, or pass hit="first".',
                    row=row,
                    place=at._replace(start=-1 if at.sheet else 0) if at else grid.place,
                )
            block.disjoint.add(earlier)


def _clause(
    table: DecisionTable,
    when: type,
    then: type,
    columns: Sequence[Column],
    copied: Sequence[str],
    hit: str,
) -> Clause:
    def variables(names: Sequence[str]) -> list[tuple[str, Term]]:
        return [(name, ("var", variable_for(name))) for name in names]

    tested = variables([column.name for column in columns if column.is_test])
    pattern = ("pattern", when, tuple(dict([*variables(copied), *tested]).items()), None)
    lookup, results = ("call", ("const", table), *(term for _, term in tested)), ("var", RESULTS)
    conditions: list[Term] = [("each_in", results, lookup, WILDCARD)]
    if hit != "all":
        conditions = [("==", results, lookup), ("!=", results, ("const", None))]
    given = [
        (name, ("call", ("const", getitem), results, ("const", place)))
        for place, name in enumerate(column.name for column in columns if not column.is_test)
    ]
    head = Pattern(("pattern", then, (*variables(copied), *given), None))
    return attrs.evolve(clause(head, [pattern, *conditions]), table=table)
