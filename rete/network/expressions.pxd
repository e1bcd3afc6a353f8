cimport cython
from rete.network.time_tags cimport FactRef
from rete.network.time_tags cimport FactDictionary
from yieldindex.native cimport *
from yieldindex.joins.ranges cimport Bound
from yieldindex.joins.steps cimport Operator, Generator

# The codes of the binary operators, in the order of `_FUNCTIONS`.
cdef enum:
    ADD
    SUBTRACT
    MULTIPLY
    FLOOR_DIVIDE
    MODULO
    DIVIDE
    LESS
    AT_MOST
    GREATER
    AT_LEAST
    EQUAL
    UNEQUAL
    AND
    OR
    XOR

cdef class Value:
    cdef Long integer(self, Words registers) noexcept nogil
    cdef object get(self, Words registers)

@cython.final
cdef class Register(Value):
    cdef FactDictionary dictionary
    cdef Size place

@cython.final
cdef class Literal(Value):
    cdef object value
    cdef Long small

cdef class Binary(Value):
    cdef Value left
    cdef Value right
    cdef int code
    cdef object function

cdef class Arithmetic(Binary):
    pass

@cython.final
cdef class NaturalFunctor(Arithmetic):
    pass

@cython.final
cdef class Each(Generator):
    cdef Value value

@cython.final
cdef class Comparison(Binary):
    cdef int decide(self, Words registers) noexcept nogil

@cython.final
cdef class Application(Value):
    cdef Value function
    cdef list arguments

@cython.final
cdef class WholeFact(Value):
    cdef FactDictionary dictionary
    cdef Size tag
    cdef tuple fields
    cdef object schema
    cdef bint as_reference

@cython.final
cdef class Attempt(Value):
    cdef Value value

@cython.final
cdef class ExpressionBound(Bound):
    cdef Value limit

@cython.final
cdef class Predicate(Operator):
    cdef Value value
    cdef Comparison comparison

@cython.final
cdef class Equality(Operator):
    cdef Size left
    cdef Size right
    cdef bint wanted

@cython.final
cdef class Assignment(Operator):
    cdef FactDictionary dictionary
    cdef Value value
    cdef Size place
