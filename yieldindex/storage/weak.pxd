cimport cython

@cython.final
cdef class WeakValues:
    cdef dict references

    cpdef object get(self, object key)
    cpdef object put(self, object key, object value)
    cpdef list values(self)
