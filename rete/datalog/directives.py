"""Checks the parameters of `.input`, `.output` and `.printsize`, and fills in their defaults."""

from __future__ import annotations

import logging
import re
from typing import NamedTuple

from rete.data.relations import Format
from rete.datalog.syntax import Directive, Mistake, SourceText
from rete.datalog.vocabulary import Signature
from rete.errors import Place, suggestion

_COMMON = ("IO", "filename", "delimiter", "headers", "rfc4180", "name")
_OPTIONS = {
    "input": (*_COMMON, "columns", "compress", "gzip"),
    "output": (*_COMMON, "compress", "gzip"),
    "printsize": _COMMON,
}
_STREAMS = {"input": "stdin", "output": "stdout", "printsize": "stdout"}
_SWITCHES = ("headers", "rfc4180", "compress", "gzip")


class Transfer(NamedTuple):
    """One checked directive, which `rete.cli.batch` carries out.

    `kind` is "input", "output" or "printsize". `name` is the relation's name, unless the `name`
    parameter gives another.
    """

    kind: str
    name: str
    signature: Signature
    file: str | None  # None for standard input or output
    format: Format
    is_compressed: bool
    place: Place


def transfer(directive: Directive, signature: Signature, source: SourceText) -> Transfer:
    kind = directive.kind
    options = {name.text: value for name, value in directive.options if name.text in _OPTIONS[kind]}
    for (name, span), value in directive.options:
        if name not in options:
            message = f".{kind} has no parameter {name!r}. {suggestion(name, _OPTIONS[kind])}"
            logging.getLogger("rete").warning("%s", source.place(span).point(message))
        elif problem := _problem(kind, name, value, signature, options):
            raise Mistake(problem, span, name)
    headers, is_quoted, compress, gzip = (options.get(name) == "true" for name in _SWITCHES)
    delimiter = options.get("delimiter", "," if is_quoted else "\t")
    columns = tuple(map(int, options["columns"].split(":"))) if "columns" in options else None
    name = options.get("name", directive.name.text)
    default = name + (".facts" if kind == "input" else ".csv.gz" if compress or gzip else ".csv")
    is_stream = kind == "printsize" or options.get("IO") == _STREAMS[kind]
    file = None if is_stream else options.get("filename", default)
    is_compressed = compress or gzip or (file or "").endswith(".gz")
    format = Format(delimiter.replace("\\t", "\t"), headers, is_quoted, columns)
    place = source.place(directive.name.span)
    return Transfer(kind, name, signature, file, format, is_compressed, place)


def _problem(
    kind: str, name: str, value: str, signature: Signature, options: dict[str, str]
) -> str | None:
    """The message for what is wrong with one parameter, or None if it is valid."""
    if name == "IO" and value not in ("file", _STREAMS[kind]):
        return f"IO={value} is not supported. Use IO=file or IO={_STREAMS[kind]}."
    if name in _SWITCHES and value not in ("true", "false"):
        return f"{name} is true or false."
    if name in ("filename", "name") and (not value or "\0" in value):
        return "this cannot be the name of a file."
    if name == "delimiter" and (not value or "\n" in value or "\r" in value):
        return "a delimiter needs at least one character, and no line break."
    if name == "delimiter" and options.get("rfc4180") == "true":
        if len(value.replace("\\t", "\t")) > 1 or value == '"':
            return "with rfc4180 the delimiter is one character, and not a quote."
    if name == "columns":
        is_list = re.fullmatch(r"[0-9]{1,6}(:[0-9]{1,6})*", value)
        if not is_list or len(value.split(":")) < len(signature.types):
            return (
                f'columns needs a number from 0 up for each attribute of {signature}, as in "2:0".'
            )
    return None
