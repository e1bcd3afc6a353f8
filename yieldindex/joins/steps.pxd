cimport cython
from yieldindex.parallel.bulk_append cimport finish_hash
from yieldindex.indexes.data_index cimport DataIndex, data_index
from yieldindex.indexes.meter cimport Meter
from yieldindex.indexes.semantic_index cimport SemanticIndex
from yieldindex.native cimport *
from yieldindex.scalars cimport Scalar, no_scalar
from yieldindex.storage.rows cimport HashedRows
from yieldindex.storage.table cimport Cursor, Table
from yieldindex.storage.vector cimport Vector

cdef class Step

cdef class Operator:
    cdef readonly tuple reads
    cdef readonly bint native
    cdef int quick(self, Words registers) noexcept nogil
    cdef void quick_batch(self, Words registers, Size width, Size count, Keys verdicts) noexcept nogil
    cdef bint apply(self, Words registers) except -1

cdef class Computation(Operator):
    cdef Size place
    cdef Scalar scalar(self, Words registers) noexcept nogil

cdef class Generator(Operator):
    cdef Size place
    cdef object values(self, Words registers)

@cython.final
cdef class Input:
    cdef readonly Table table
    cdef readonly Cursor cursor
    cdef readonly bint negated
    cdef readonly Size base
    cdef Size bound
    cdef Size row
    cdef bint with_gone
    cdef bint opened
    cdef object kernel
    cdef Table gone
    cdef bint gone_is_current

    cdef Status drive(self, Step kernel, Size row, Words registers) except -1 nogil
    cdef Table gone_table(self)

cdef class Step:
    cdef Step next
    cdef HashedRows searched(self)
    cdef Status prepare(self) except -1
    cdef Status push(self, Words registers) except -1 nogil
    cdef Status release(self) except -1 nogil
    cdef Size push_rows(self, Table table, Keys rows, Size count, Words registers, Size base) except -1 nogil

@cython.final
cdef class EqualRegisters(Step):
    cdef Size left
    cdef Size right

cdef class Search(Step):
    cdef Input input
    cdef Meter meter
    cdef Vector sources
    cdef Vector key
    cdef void find_batch(self, Words keys, Size count, Keys rows, bint is_exact) noexcept nogil
    @cython.final
    cdef inline Words gather(self, Words registers) noexcept nogil

@cython.final
cdef class Lookup(Search):
    pass

@cython.final
cdef class AntiJoin(Search):
    pass

cdef class Probe(Search):
    cdef tuple columns
    cdef DataIndex index
    cdef DataIndex gone_index
    cdef Input driver
    cdef SemanticIndex semantic
    cdef bint linked
    @cython.final
    cdef Status _walk(self, DataIndex index, Size group, Size bound, Words registers) except -1 nogil

cdef class Filter(Step):
    cdef Operator operator
    cdef Meter meter
    cdef int on_fault(self, object error, Words registers) except -1
    cdef int _decide(self, Words registers) except -1 with gil

@cython.final
cdef class Sink(Step):
    cdef Table table
    cdef Table faults
    cdef Vector outputs
    cdef Vector fault_outputs
    cdef Vector buffer
    cdef Key[BATCH] codes
    cdef Size buffered
    cdef readonly Size results
    cdef Size counter
    cdef bint losing
    cdef Step late
    cdef Status finish(self) except -1 nogil
    cdef Status flush(self) except -1 nogil
    cdef Words fault_key(self, Words registers) except NULL nogil

cdef class Check(Filter):
    cdef Size number
    cdef Sink sink

@cython.final
cdef class Unnest(Check):
    cdef Status _unnest(self, Words registers) except -1 with gil

@cython.final
cdef class RetractByKey(Step):
    cdef Sink sink

cdef void _screen(HashedRows hashed, Words keys, Size count, Keys rows, bint fetches) noexcept nogil
