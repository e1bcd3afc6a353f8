cimport cython
from rete.network.nodes cimport Node
from yieldindex.storage.table cimport Cursor

@cython.final
cdef class Synapse(Cursor):
    cdef readonly Node source
