"""A limit on memory, and the accounting that enforces the limit.

Each thread has a current account, which `pay_from` sets. A `Vector` is charged to the account that
was current when it first allocated, and refunds that same account on whichever thread it is freed.
Python objects cannot be measured in this way, so their owners pay an estimate through a `Charge`.
The counters themselves are in `include/account.h`.
"""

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
    """An allocation would have exceeded the limit of a `Budget`."""

    pass


class Budget:
    """The owner of an account, which may be charged up to `limit` bytes."""

    def __init__(self, limit: Long = 1 << 62) -> None:
        self.account: Account = open_account(limit)
        if not self.account:
            raise MemoryError

    def __dealloc__(self) -> None:
        refund(self.account, 1)

    @property
    def used(self) -> int:
        return self.account.used - 1  # The budget holds one byte to keep its account open.

    @property
    def limit(self) -> int:
        return self.account.limit

    def waive(self, step: Long) -> None:
        """Lift the limit with 1 and put it back with -1. Waivers nest.

        Work that frees memory may have to allocate first, and must not fail for being over budget.
        """
        self.account.waivers += step

    def exempt(self, work: Callable[[], T]) -> T:
        """Call `work` with the limit waived. Blocks that `work` creates are never charged."""
        payer: Account = swap_payer(NO_ACCOUNT)
        self.waive(1)
        try:
            return work()
        finally:
            self.waive(-1)
            swap_payer(payer)

    def fail_after(self, allocations: Long) -> int:
        """For tests: make the allocation with this number fail, counting from 1, or none for 0.

        Returns what was left of the previous countdown.
        """
        left, self.account.countdown = self.account.countdown, allocations
        return left


def pay_from(account: Account) -> Account:
    """Make `account` this thread's current account, and return the previous one."""
    return swap_payer(account)


def pay(account: Account, size: Long) -> Account:
    """Charge `size` bytes to `account` or, if that is null, to the thread's current account.

    Returns the account to refund later, which is null if the thread has none either.
    """
    account = account if account else thread_payer()
    verdict: cython.int = charge_account(account, size)
    if verdict:
        with cython.gil:
            raise OverBudget if verdict == 1 else MemoryError
    return account


class Charge:
    """An estimate of the memory of some Python objects, refunded when the charge is freed."""

    def set(self, size: Long) -> Status:
        """Change the estimate to `size` bytes, paying or refunding the difference."""
        if size > self.size:
            self.account: Account = pay(self.account, size - self.size)
        else:
            refund(self.account, self.size - size)
        self.size: Long = size if self.account else 0
        if not size:
            self.account = NO_ACCOUNT  # The refund may have freed the account.
        return 0

    def __dealloc__(self) -> None:
        refund(self.account, self.size)
