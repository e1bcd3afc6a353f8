cimport cython

@cython.final
cdef class Rounds:
    cdef object _changes
    cdef object _engine
    cdef object _report
    cdef object _shard_engine
    cdef dict _callbacks
    cdef list _calls
    cdef dict _edits
    cdef object _replayed
    cdef object _balance
    cdef public list owed
