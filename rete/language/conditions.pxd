from rete.language.expressions cimport Condition, Expr, term_of

cdef class Pattern(Condition):
    pass

cpdef Pattern make_pattern(object cls, object positional, object named)
cpdef tuple lower(object conditions, int depth=*)
