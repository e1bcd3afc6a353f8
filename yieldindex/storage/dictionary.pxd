cimport cython
from yieldindex.scalars cimport *
from yieldindex.storage.unboxing cimport Unboxer
from yieldindex.storage.budget cimport Charge
from yieldindex.native cimport *
from yieldindex.storage.vector cimport Vector

cdef Long _weight(object value, Size depth) except -1

cdef class WordHolder:
    cdef object __weakref__
    cdef Size mark(self, Keys marks) except -1

cdef class Dictionary:
    cdef list objects
    cdef readonly Unboxer unboxer
    cdef Vector slots
    cdef Size filled
    cdef Size mask
    cdef Key[BATCH] batch
    cdef Vector unused
    cdef Vector whole_floats
    cdef Long sweeps
    cdef set holders
    cdef Long weight
    cdef Charge charge
    cdef Size allowance

    cdef Status register(self, WordHolder holder) except -1
    cdef Status pay_for(self, Long size) except -1
    cdef Key _code(self, object value) except? 0
    cdef Words _slot(self, object value, Key code) except NULL
    cdef Status _lay_out(self, Vector marks) except -1
    cdef Status prefetch(self, object values, Size start, Size stop) except -1
    cdef Key _allocate(self, object value) except? 0
    cdef Key _allocate_scalar(self, Scalar value) except? 0
    @cython.final
    cdef inline Size _next_number(self) except -1
    @cython.final
    cdef inline Key _take_number(self, object value) except? 0
    @cython.final
    cdef Word _encode_object(self, object value) except? 0
    @cython.final
    cdef Word encode_scalar(self, Scalar value) except? 0
    @cython.final
    cdef inline Key code_of(self, Scalar value) noexcept nogil
    @cython.final
    cdef Word enter(self, Scalar value, Key code) except? 0
    @cython.final
    cdef Word _whole_float(self, Scalar value) except? 0
    cdef void look_up(self, Scalars values, Size count, Keys codes, Keys keys) noexcept nogil
    cdef Key _number_key(self, object value) except? 0
    cpdef Word encode(self, object value) except? 0
    cdef Word encode_integer(self, Long number) except? 0
    cdef Word find(self, object value) except? 0
    cdef Word hold(self, object thing) except? 0
    cpdef object decode(self, Word word)
    cdef void note_losses(self, Size rows) noexcept
    cpdef bint is_due(self) except -1
    cpdef sweep(self)
    cdef bint _is_mostly_marked(self, Keys marks) except -1

    # The value of a word, unboxed. No other thread may be adding objects meanwhile.
    @cython.final
    cdef inline Scalar scalar(self, Word word) noexcept nogil:
        number: Size = word >> 32
        if not number:
            if not word & 1:
                return make_scalar(INTEGER, cython.cast(SignedKey, word) >> 1, 0)
            number = word >> 1
        if number < 4:  # False, True and NaN, which `_PERMANENT` lists.
            return of_float(NAN) if number == 3 else make_scalar(BOOLEAN, number - 1, 0)
        if 4 * number < self.unboxer.cells.size and self.unboxer.stored()[number].kind != OTHER:
            return self.unboxer.stored()[number]
        return of_text(borrow_item(self.objects, number))

    @cython.final
    cdef inline void prefetch_scalar(self, Word word) noexcept nogil:
        number: Size = word >> 32 if word >> 32 else (word & 1) * (word >> 1)
        if 4 * number < self.unboxer.cells.size:
            prefetch(self.unboxer.stored() + number)
