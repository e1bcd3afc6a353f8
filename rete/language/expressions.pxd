cdef class Condition:
    cdef readonly tuple _term

cdef class Expr(Condition):
    pass

cpdef tuple term_of(object value)
