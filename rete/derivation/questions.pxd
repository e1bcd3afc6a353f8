cimport cython
from rete.derivation.modules cimport Module
from rete.derivation.stratum cimport Stratum
from yieldindex.native cimport *
from yieldindex.storage.table cimport Cursor, Reader, Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class Questions(Module):
    cdef Stratum stratum
    cdef Table goals
    cdef Cursor seeds
    cdef Vector words
    cdef Size kept
    cdef readonly Long asked
    cdef Size most_rows
    cdef Size most_changes
