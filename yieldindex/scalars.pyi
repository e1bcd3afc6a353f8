"""Unboxed values, on which kernels calculate without Python. These names exist only in C.

A `Scalar` has a kind, 64 bits and a unit:

    kind                 bits                                       unit
    INTEGER, BOOLEAN     the number                                 0
    FLOAT                the double's bits                          0
    DECIMAL              the coefficient                            the exponent
    DURATION             microseconds                               0
    DATE                 its midnight, in microseconds              0
    DATETIME             microseconds                               its zone: see `Unboxer`
    TIME                 microseconds since midnight, if naive      0
    text                 the address of the string                  0
    NONE                 0                                          0

OTHER stands for any other value, and for any result that only Python can give, such as an integer
beyond 64 bits or an exception.
"""

from typing import Any, Self

from yieldindex.native import Long, Words

class Scalar:
    bits: Long
    kind: int
    unit: int

class Scalars:
    def __getitem__(self, index: int) -> Scalar: ...
    def __setitem__(self, index: int, value: Scalar) -> None: ...
    def __add__(self, offset: int) -> Self: ...

OTHER: int
NONE: int
INTEGER: int
BOOLEAN: int
FLOAT: int
DECIMAL: int
DURATION: int
DATE: int
DATETIME: int
TIME: int
BELOW: int  # BELOW, SAME, ABOVE and UNORDERED are the results of `order`.
SAME: int
ABOVE: int
UNORDERED: int

def make_scalar(kind: int, bits: Long, unit: int) -> Scalar: ...
def no_scalar() -> Scalar: ...
def of_float(number: float) -> Scalar: ...
def of_text(value: Any) -> Scalar: ...
def is_nan(value: Scalar) -> bool: ...
def calculate(operation: int, a: Scalar, b: Scalar, with_decimals: bool) -> Scalar: ...
def negate(value: Scalar, is_absolute: bool, with_decimals: bool) -> Scalar: ...
def order(a: Scalar, b: Scalar) -> int: ...

# These are from include/unboxing.h, and only `storage.unboxing` declares them.
def of_integer(value: int) -> Scalar: ...
def of_decimal_text(spelled: str) -> Scalar: ...
def of_duration(value: object) -> Scalar: ...
def midnight(value: object) -> Long: ...
def wall_clock(value: object) -> Long: ...
def time_of_day(value: object) -> Long: ...

# These are from include/totals.h, which describes them.
class GroupState:
    rows: int
    values: int
    flags: int
    floats: int
    rescans: int
    total: Words
    best: Scalar
    best_word: int
    def __add__(self, offset: int) -> Self: ...

POINT: int

def add_to_total(group: GroupState, value: Scalar, step: int) -> bool: ...
def rounded_total(group: GroupState) -> float: ...
