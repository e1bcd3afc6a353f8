"""Worker threads, and the work on tables that they share.

- `workers`: `WorkerPool`, which runs the tasks of a `Job` on several threads.
- `partitioning`: sorts the rows that drive a join, and cuts them into morsels for the workers.
- `bulk_append`: appends many new rows to a table, and hashes them.
"""
