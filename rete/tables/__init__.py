"""Decision tables: rules that are rows of a spreadsheet.

A table becomes one derivation, whose body looks a fact's values up in an index of the rows. So a
row costs no plan and no node, and a request costs one lookup however many rows there are.

- `reading` has `decision_table`, and `compiler` leads a source through the other modules.
- `columns` works out what each header means.
- `unary_tests` parses a cell.
- `blocks` indexes runs of rows with `rete.data.column_index`, and keeps them for the next version.
- `table` finds the rows for a fact, and puts them into words for `why` and `why_not`.
"""
