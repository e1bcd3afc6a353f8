"""The loops over a batch's values, which limit how fast a driver can feed its shards."""

from __future__ import annotations

import sys
from array import array
from collections.abc import Sequence
from typing import Any

import cython

from yieldindex.vector import Vector

if not cython.compiled:
    from yieldindex.native import NOTHING, Bytes, Key, SignedKey, Size, integer_key

_IS_LITTLE = cython.declare(cython.bint, sys.byteorder == "little")


def gather(facts: Sequence[object], name: str) -> list[Any]:
    return [getattr(fact, name) for fact in facts]


def are_simple(values: list[Any]) -> bool:
    """Are they all of types that are hashable, pickle, and equal their copies?"""
    for value in values:
        kind = type(value)
        if not (kind is int or kind is str or kind is float or kind is bool or kind is bytes):
            if value is not None:
                return False
    return True


def deal(values: Sequence[Any], homes: list[int], shards: Size) -> list[list[Any]]:
    """The values of each shard, in their order."""
    hands: list[Any] = [[] for _ in range(shards)]
    place: Size = 0
    for value in values:
        cython.cast(list, hands[homes[place]]).append(value)
        place += 1
    return hands


def narrowed(values: list[Any]) -> Sequence[Any]:
    """Small integers as an array, which pickles at once. Anything else stays as it is."""
    numbers = Vector()
    bits: Key = 0
    for value in values:
        key: Key = integer_key(value)
        if key == NOTHING:
            return values
        numbers.push(cython.cast(SignedKey, key) >> 1)
        bits |= key
    if bits >> 17:
        return array("i", cython.cast(Bytes, numbers.data)[: 4 * numbers.size])
    numbers.push(0)
    place: Size
    for place in range(numbers.size // 2):  # two to a cell
        low: Key = numbers.data[2 * place + (not _IS_LITTLE)]
        numbers.data[place] = low | numbers.data[2 * place + _IS_LITTLE] << 16
    return array("H", cython.cast(Bytes, numbers.data)[: 2 * len(values)])
