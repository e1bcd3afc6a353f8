cimport cython
from yieldindex.scalars cimport *
from yieldindex.storage.unboxing cimport Unboxer
from rete.network.time_tags cimport FactRef
from rete.network.time_tags cimport FactDictionary
from yieldindex.native cimport *
from yieldindex.indexes.range_ends cimport Bound
from yieldindex.joins.steps cimport Computation, Operator, Generator
from yieldindex.storage.vector cimport Vector

cdef class Value:
    cdef Scalar scalar(self, Words registers) noexcept nogil
    cdef void scalars(self, Words registers, Size width, Size count, Scalars results) noexcept nogil
    cdef object get(self, Words registers)
    cdef bint spell(self, Words registers, Vector buffer) except -1

@cython.final
cdef class Register(Value):
    cdef FactDictionary dictionary
    cdef Size place

@cython.final
cdef class Literal(Value):
    cdef object value
    cdef Scalar unboxed

cdef class Arithmetic(Value):
    cdef Value left
    cdef Value right
    cdef int code
    cdef bint is_plain
    cdef Unboxer unboxer
    cdef object function

@cython.final
cdef class NaturalArithmetic(Arithmetic):
    pass

@cython.final
cdef class UnsignedArithmetic(Arithmetic):
    pass

@cython.final
cdef class Negation(Value):
    cdef Value value
    cdef bint is_absolute
    cdef Unboxer unboxer

@cython.final
cdef class Each(Generator):
    cdef Value value

@cython.final
cdef class Comparison(Value):
    cdef Value left
    cdef Value right
    cdef bint is_ordering
    cdef bint if_below
    cdef bint if_same
    cdef bint if_above
    cdef object function
    cdef int decide(self, Words registers) noexcept nogil
    cdef void decide_batch(self, Words registers, Size width, Size count, Keys verdicts) noexcept nogil
    cdef inline int _verdict(self, Scalar left, Scalar right) noexcept nogil

cdef class Application(Value):
    cdef Value function
    cdef list arguments

@cython.final
cdef class Concatenation(Application):
    pass

@cython.final
cdef class Memoized(Application):
    cdef FactDictionary dictionary
    cdef Size place
    cdef bint keeps_integers
    cdef Vector results
    cdef Long sweeps

@cython.final
cdef class WholeFact(Value):
    cdef FactDictionary dictionary
    cdef Size tag
    cdef tuple fields
    cdef object schema
    cdef bint as_reference

cdef class Attempt(Value):
    cdef Value value

@cython.final
cdef class Failure(Attempt):
    pass

@cython.final
cdef class Soundness(Value):
    cdef Attempt first
    cdef Comparison comparison
    cdef Soundness rest

@cython.final
cdef class ExpressionBound(Bound):
    cdef Value subject
    cdef Value limit
    cdef Value size

@cython.final
cdef class Predicate(Operator):
    cdef Value value
    cdef Comparison comparison
    cdef list operands

@cython.final
cdef class Equality(Operator):
    cdef Size left
    cdef Size right
    cdef bint wanted

@cython.final
cdef class Assignment(Computation):
    cdef FactDictionary dictionary
    cdef Value value
    cdef Vector buffer
