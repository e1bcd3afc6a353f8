"""Reads facts from files, arrays and data frames, and writes results back out.

A source is read as a stream of chunks, each of which holds some rows as columns:

    source -> reader -> Chunk of cells -> Converter -> Chunk of values -> Batch -> engine

The modules, in the order in which data passes through them:

- `loading` is the entry point. It chooses the reader.
- `decoding` turns a file's bytes into text, which one of three readers then takes.
- `delimited` reads CSV and TSV, with `headers` to find the header and `quoting` to split the rows.
- `jsonlines` reads JSON Lines, and with `jsonarrays` a file that is one JSON array.
- `relations` reads and writes Soufflé's files. `splitter` is a compiled fast path for both,
  which leaves strings in their bytes as `texts`.
- `workbooks` reads .xlsx sheets.
- `parquet` reads Parquet and Arrow, and `tables` reads data frames. Both get Python values from
  `frames`, which leaves time zones to `zones`.
- `rows` reads Python's own rows and columns, which need no conversion.
- `chunks` defines what the readers yield, and matches headers to fields.
- `conversion` gives each column the type that `annotations` finds for its field. `conventions`
  infers the decimal mark and the date order, while undecided chunks wait in a `backlog`. `cells`
  converts one cell, and `spellings` parses numbers and dates.
- `packing` makes the final chunks into batches.

`grids` reads a whole small table with all of its columns, for decision tables. `column_index` finds
the rows that a value fits. `records` builds one fact from nested data, for `as_fact`. `mismatches`
uses the annotations too, to warn of constants that a field can never equal.

On the way out, `export` builds data frames, `listing` sorts a table's rows for a text file, and
`replacing` puts a finished file in place atomically.
"""
