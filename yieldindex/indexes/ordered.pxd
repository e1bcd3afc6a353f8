cimport cython
from yieldindex.indexes.btree cimport BTree, Summand, Target
from yieldindex.native cimport *
from yieldindex.scalars cimport *
from yieldindex.storage.rows cimport HashedRows
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

cdef class OrderedIndex

@cython.final
cdef class Limit(Target):
    cdef OrderedIndex index
    cdef bint is_upper
    cdef bint is_open
    cdef bint is_empty
    cdef bint is_foreign
    cdef bint is_sure
    cdef bint has_doubted
    cdef Long row
    cdef Scalar scalar
    cdef object value
    cdef Key family
    cdef Word key
    cdef Word chain

    cdef bint set_scalar(self, Scalar scalar) noexcept nogil
    cdef Status set_value(self, object value) except -1
    cdef int standing(self, Size row) except -2 nogil
    cdef int _ask_python(self, Word word) except -2 with gil

cdef bint is_far_time(Scalar value) noexcept nogil
cdef int kind_of_number(object value) except -1

@cython.final
cdef class OrderedIndex:
    cdef Table table
    cdef Vector columns
    cdef Size column
    cdef Vector key
    cdef BTree tree
    cdef HashedRows chains
    cdef Vector families
    cdef dict object_families
    cdef dict apart
    cdef bint has_apart
    cdef bint has_rough_keys
    cdef bint has_far_times
    cdef Summand summand
    cdef Long sweeps
    cdef int kinds
    cdef bint keeps_missing
    cdef Size generation
    cdef Size rows
    cdef Size deaths
    cdef object __weakref__

    cpdef sync(self)
    cdef Words _entry(self, Size row, Limit place) except NULL
    cdef bint _has_family(self, Key family) noexcept
    cdef Status _allow_python(self, Limit place, Size row) except -1
    cdef bint _remove_dead(self, Limit place) except -1
    cdef Status _insert(self, Size row, Limit place) except -1
    cdef bint _fits(self, Limit place) except -1
    cdef Size rank_of(self, Size row, Limit place) except -1
    cdef Word entry_at(self, Size position) noexcept
    cdef Status _build(self, Limit place) except -1
    cdef Status _sort(self, Words entries, Words spare, Size count, Limit place) except -1
    cdef inline bint _is_below(self, Words one, Words other, Limit place) except -1
    cdef bint aim(self, Words key, Key family, Limit low, Limit high) noexcept nogil
    cdef list _stretches(self, object key, object low, object high)
    cdef Status add_up(self, Size start, Size stop, GroupState total) except -1
    cpdef list search(self, object key, object low, object high)

cpdef OrderedIndex ordered_index(Table table, object columns, Size column, object variety=*)
