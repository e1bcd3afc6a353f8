"""One run of a program, from its input files to its output files."""

from __future__ import annotations

import gzip
import sys
from collections.abc import Callable
from pathlib import Path
from typing import IO

from rete.cli.outputs import Outputs
from rete.data.decoding import opened, text_pieces, within_memory
from rete.data.listing import Listing
from rete.data.packing import packed
from rete.data.relations import RelationFile, write_relation
from rete.datalog.directives import Transfer
from rete.datalog.sources import SourceOptions, source_of
from rete.engine import Engine
from rete.errors import InputError, ReteError
from rete.language.schema import schema_of
from rete.runtime.internals import Internals

_SEPARATOR = b"===============\n"


class BatchRun:
    """Compiles a program, and has a method for each later phase, which `commands` calls in order.

    `report` is called with a description of each activity as it begins.
    """

    def __init__(
        self,
        program: Path,
        options: SourceOptions,
        threads: int | None,
        report: Callable[[str], None],
        max_memory: int | None = None,
    ) -> None:
        report(f"reading {program}")
        self.engine = Engine(threads=threads, max_memory=max_memory)
        self._internals = Internals(self.engine)
        self._encoding = options.encoding
        self._report = report
        source = source_of(program, "program", options)
        transfers = self._internals.add_source(source)[1]
        self._inputs = [each for each in transfers if each.kind == "input"]
        # A directive that is repeated with the same parameters is carried out only once.
        results = {each._replace(place=None): each for each in transfers if each.kind != "input"}  # type: ignore[arg-type]
        self._results = list(results.values())
        self._sizes: dict[type, int] = {}

    @property
    def has_inputs(self) -> bool:
        return bool(self._inputs)

    def expect_no_changes(self) -> None:
        """Call this before `read` if `derive` is to follow. It leaves `engine` of no other use."""
        self._internals.expect_no_changes()

    def read(self, folder: Path) -> None:
        for transfer in self._inputs:
            file = "<stdin>" if transfer.file is None else str(folder / transfer.file)
            self._report(f"reading {file}")
            if transfer.file is None:
                self._load(transfer, sys.stdin.buffer, file)
            elif Path(file).exists():
                with opened(file) as stream:
                    self._load(transfer, stream, file)
            else:
                message = f"there is no file {file}. Name the folder of the inputs with -F."
                raise InputError(message, place=transfer.place)

    def _load(self, transfer: Transfer, stream: IO[bytes], file: str) -> None:
        schema = schema_of(transfer.signature.cls)
        pieces = text_pieces(stream, file, self._encoding)
        threads = self._internals.catalog.network.workers.threads
        chunks = RelationFile(schema, pieces, file, transfer.format, threads).chunks()
        self._internals.load(schema.cls, packed(schema, within_memory(chunks, file)))

    def derive(self) -> None:
        names = dict.fromkeys(transfer.name for transfer in self._results)
        self._report(f"deriving {', '.join(names)}")
        classes = [transfer.signature.cls for transfer in self._results]
        written = {each.signature.cls for each in self._results if each.kind != "printsize"}
        self._sizes = self._internals.derive_once(classes, written)

    def write_files(self, folder: Path | None) -> None:
        """Write the outputs that go to files, or nothing if `folder` is None."""
        with Outputs() as outputs:
            for transfer in self._results:
                if folder is None or transfer.file is None:
                    continue
                path = folder / transfer.file
                self._report(f"writing {path}")
                try:
                    with outputs.open(path) as file:
                        if transfer.is_compressed:
                            with gzip.GzipFile("", "wb", 6, file, mtime=0) as compressed:
                                self._write(transfer, transfer.format.headers, compressed.write)
                        else:
                            self._write(transfer, transfer.format.headers, file.write)
                except OSError as error:
                    message = f"cannot write {path}: {error.strerror}."
                    raise ReteError(message, place=transfer.place) from error

    def print_results(self, everything: bool) -> None:
        """Print the sizes and the outputs for standard output, or with `everything` all outputs."""
        write = sys.stdout.buffer.write
        for transfer in self._results:
            if transfer.kind == "printsize":
                write(f"{transfer.name}\t{self._sizes[transfer.signature.cls]}\n".encode())
            elif everything or transfer.file is None:
                header = _header(transfer) if everything or transfer.format.headers else b""
                write(f"---------------\n{transfer.name}\n".encode() + header + _SEPARATOR)
                self._write(transfer, False, write)
                write(_SEPARATOR)
        sys.stdout.buffer.flush()

    def _write(self, transfer: Transfer, header: bool, write: Callable[[bytes], object]) -> None:
        if header:
            write(_header(transfer))
        listing = Listing(
            self._internals.table_of(transfer.signature.cls), len(transfer.signature.types)
        )
        try:
            write_relation(listing, transfer.signature.attributes, transfer.format, write)
        except ValueError as error:
            message = f"{transfer.name} has a value that cannot be written: {error}"
            raise ReteError(message, place=transfer.place) from error


def _header(transfer: Transfer) -> bytes:
    return f"{transfer.format.delimiter.join(transfer.signature.attributes)}\n".encode()
