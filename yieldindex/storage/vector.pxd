cimport cython
from yieldindex.storage.budget cimport pay
from yieldindex.native cimport *

@cython.final
@cython.no_gc
cdef class Vector:
    cdef Keys data
    cdef Size size
    cdef Size capacity
    cdef Word[4] inside
    cdef Account account
    cdef object __weakref__

    cdef Status _grow(self, Size capacity) except -1 nogil
    cdef void _cut(self, Size capacity) noexcept nogil
    cdef Status pad(self, Size size, int byte) except -1 nogil

    cdef inline Status reserve(self, Size capacity) except -1 nogil:
        if capacity > self.capacity:
            # With a little to spare, the first change after a bulk load need not copy it all.
            # A block of 2 MB or more is never copied, and anything spare may cost a huge page.
            capacity += capacity >> 6 if capacity < 500_000 else 0
            self._grow(max(capacity, self.capacity + (self.capacity >> 1)))
        return 0

    cdef inline Status push(self, Key item) except -1 nogil:
        if self.size == self.capacity:
            self.reserve(self.size + 1)
        self.data[self.size] = item
        self.size += 1
        return 0

    cdef inline Words words(self, Size count) except NULL nogil:
        """Reserve room for `count` 64-bit words, and return the memory as an array of them."""
        self.reserve(2 * count)
        return cython.cast(Words, self.data)

    cdef inline Status shrink(self) except -1 nogil:
        """Free the capacity beyond `size`, unless there is too little to be worth the call."""
        if self.capacity > self.size + 4096:
            self._cut(self.size + 8)
        return 0

    cdef inline Status truncate(self, Size size) except -1 nogil:
        self.size = size
        return self.shrink()
