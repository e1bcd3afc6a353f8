"""A limit on memory. What a thread allocates is charged to the budget that it has entered."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import cython

if not cython.compiled:
    from yieldindex.native import (
        NO_ACCOUNT,
        Account,
        Long,
        Status,
        charge_account,
        open_account,
        refund,
        swap_payer,
        thread_payer,
    )

T = TypeVar("T")


class OverBudget(MemoryError):
    pass


class Budget:
    def __init__(self, limit: Long = 1 << 62) -> None:
        self.account: Account = open_account(limit)
        if not self.account:
            raise MemoryError

    def __dealloc__(self) -> None:
        refund(self.account, 1)

    @property
    def used(self) -> int:
        return self.account.used - 1

    @property
    def limit(self) -> int:
        return self.account.limit

    def waive(self, step: Long) -> None:
        """Lift the limit with 1 and put it back with -1, around work that frees memory."""
        self.account.waivers += step

    def exempt(self, work: Callable[[], T]) -> T:
        """Call `work` with the limit waived. The tables that it makes are never charged."""
        payer: Account = swap_payer(NO_ACCOUNT)
        self.waive(1)
        try:
            return work()
        finally:
            self.waive(-1)
            swap_payer(payer)

    def fail_after(self, allocations: Long) -> int:
        """For tests: make one allocation fail, or none for 0. Returns what was left to count."""
        left, self.account.countdown = self.account.countdown, allocations
        return left


def pay_from(account: Account) -> Account:
    """Make this thread pay from an account, and return the one that it paid from."""
    return swap_payer(account)


def pay(account: Account, size: Long) -> Account:
    """Charge an account or, without one, the thread's. Returns which, and that may be none."""
    account = account if account else thread_payer()
    verdict: cython.int = charge_account(account, size)
    if verdict:
        with cython.gil:
            raise OverBudget if verdict == 1 else MemoryError
    return account


class Charge:
    """An estimate of what some Python objects take. It is refunded when its owner goes."""

    def set(self, size: Long) -> Status:
        if size > self.size:
            self.account: Account = pay(self.account, size - self.size)
        else:
            refund(self.account, self.size - size)
        self.size: Long = size if self.account else 0
        if not size:
            self.account = NO_ACCOUNT  # which may have been closed
        return 0

    def __dealloc__(self) -> None:
        refund(self.account, self.size)
