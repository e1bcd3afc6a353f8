"""The `rete` command, which docs/reference/command-line.md describes.

- `start` is the entry point, and `commands` parses all but the plainest arguments.
- `running` carries out `rete run`, and reports errors.
- `batch` loads a program and its inputs, derives its results and writes them.
- `outputs` makes the output files appear whole, and `progress` shows a spinner meanwhile.
- `terminal` reads the entries of `rete shell`, and `shell` carries them out.
"""
