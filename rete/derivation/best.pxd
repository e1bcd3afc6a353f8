cimport cython
from rete.derivation.modules cimport Module
from yieldindex.indexes.data_index cimport DataIndex, data_index
from yieldindex.indexes.meter cimport Meter
from yieldindex.indexes.ordered cimport OrderedIndex, ordered_index
from yieldindex.native cimport *
from yieldindex.scalars cimport *
from yieldindex.storage.heap cimport Heap
from yieldindex.storage.rows cimport HashedRows
from yieldindex.storage.table cimport Cursor, Reader, Table
from yieldindex.storage.vector cimport Vector

# The cells of a group, after its key.
cdef enum:
    COST = 0  # The two halves of the holder's cost.
    VARIANT = 1
    HELD_SINCE = 2  # The refresh in which the holder was admitted, or 0 if there is no holder.
    WAITING = 3  # The candidate that is to replace it, plus one.
    ROUGH_RANK = 4  # The high half of the rank of that candidate, or else of the holder.

@cython.final
cdef class Best(Module):
    cdef object cls
    cdef Size cell
    cdef bint is_greatest
    cdef Table candidates
    cdef Table admitted
    cdef Table holders
    cdef Table faults
    cdef Meter meter
    cdef Cursor cursor
    cdef tuple columns
    cdef HashedRows groups
    cdef DataIndex by_group
    cdef OrderedIndex by_cost
    cdef Heap waiting
    cdef Vector orphans
    cdef Vector beaten
    cdef Vector buffer
    cdef HashedRows withdrawn
    cdef Key refreshes
    cdef Size share
    cdef bint has_only_numbers
    cdef Long admissions
    cdef Long repeats
    cdef Long laps
    cdef Word last_rank
    cdef bint is_out_of_order
    cdef Long next_probe
    cdef bint is_probing
    cdef bint has_probed
    cdef Word survivors
    cdef bint is_cyclic

    cdef inline Words _key_of(self, Table table, Size row) noexcept
    cdef inline Keys _cells(self, Size group) noexcept
    cdef inline Words _read(self, Table table, Size row) noexcept
    cdef Status _begin_probe(self) except -1
    cdef Status _compare_survivors(self) except -1
    cdef Status _elect(self, Size group) except -1
    cdef Status _offer(self, Size row, Size group) except -1
    cdef inline Word _rival(self, Keys cells) noexcept
    cdef bint _beats(self, Word cost, Word rival, Size row) except -1
    cdef Status _admit_some(self) except -1
    cdef Status _admit(self, Size row, Keys cells) except -1
    cdef Status _forget_empty_groups(self) except -1

cdef bint _kill(Table table, Words key) except -1
cdef Status _empty(HashedRows rows) except -1
