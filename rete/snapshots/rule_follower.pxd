cimport cython
from rete.matching.match_layout cimport MatchLayout
from rete.matching.production cimport Production
from rete.matching.tracker cimport TrackedMatch, Tracker
from yieldindex.native cimport *
from yieldindex.storage.table cimport Cursor, Reader, Table

@cython.final
cdef class RuleFollower(Reader):
    cdef Production production
    cdef dict _staged
    cdef object _serials
    cdef object _writer
    cdef Long _number
    cdef dict _tables
    cdef Tracker _tracker
    cdef dict _records
    cdef object _endings
    cdef bint _is_behind

    cdef Status _follow_table(self, Table table, MatchLayout layout) except -1
