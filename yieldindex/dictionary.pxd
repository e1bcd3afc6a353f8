from yieldindex.native cimport *
from yieldindex.vector cimport Vector

cdef class Holder:
    cdef object __weakref__
    cdef Size mark(self, Keys marks) except -1

cdef class Dictionary:
    cdef list objects
    cdef dict keys
    cdef Vector unused
    cdef object holders
    cdef Size allowance

    cdef Key _allocate(self, object value) except? 0
    cdef Key _number_key(self, object value) except? 0
    cpdef Word encode(self, object value) except? 0
    cdef Word encode_integer(self, Long number) except? 0
    cdef Word find(self, object value) except? 0
    cdef Word hold(self, object thing) except? 0
    cpdef object decode(self, Word word)
    cpdef bint is_due(self) except -1
    cpdef sweep(self)
