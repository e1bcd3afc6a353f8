cimport cython
from yieldindex.storage.dictionary cimport Dictionary, WordHolder
from yieldindex.native cimport *
from yieldindex.storage.vector cimport Vector

cdef Size _slot_bits(Size keys) noexcept nogil

cdef class Rows(WordHolder):
    cdef readonly Dictionary dictionary
    cdef readonly Size width
    cdef readonly Size size
    cdef readonly Size stored
    cdef Size stride
    cdef Vector cells
    cdef Vector variants
    cdef Word bits

    cdef Status reshape(self, Size stored, Size spare) except -1 nogil
    cdef Status store_all(self) except -1 nogil
    cdef Status reserve(self, Size rows) except -1 nogil
    cdef Size append(self, Words words) except -1 nogil
    cdef bint is_exactly(self, Size row, Words words) noexcept nogil
    cdef Status set_variants(self, Size row, Words words) except -1 nogil
    cpdef Word word(self, Size row, Size column) except? 0
    cpdef object value(self, Size row, Size column)
    cpdef tuple values(self, Size row)
    cdef Status secure(self, Size arrivals, Word bits) except -1
    cpdef append_values(self, object values)
    cdef Size mark(self, Keys marks) except -1
    cpdef Size nbytes(self) except -1

    @cython.final
    cdef inline Word _word(self, Size row, Size column) noexcept nogil:
        word: Word = self.cells.data[row * self.stride + column] if column < self.stored else 0
        if self.bits >> 32:
            word |= cython.cast(Word, self.variants.data[row * self.width + column]) << 32
        return word

    @cython.final
    cdef inline void read(self, Size row, Words words) noexcept nogil:
        cells: Keys = self.cells.data + row * self.stride
        stored: Size = self.stored
        width: Size = self.width
        column: Size
        for column in range(width):
            words[column] = cells[column] if column < stored else 0
        if self.bits >> 32:
            cells = self.variants.data + row * width
            for column in range(width):
                words[column] |= cython.cast(Word, cells[column]) << 32

cdef class HashedRows(Rows):
    cdef readonly Size key_width
    cdef Vector slots
    cdef Size filled
    cdef Size mask
    cdef int shift
    cdef int row_bits
    cdef Key row_mask
    cdef bint is_unhashed

    cdef void prefetch(self, Words key, bint is_soon) noexcept nogil
    @cython.final
    cdef inline Size claim(self, Keys slot, Words words, Key code) except -1 nogil
    cdef Size number(self, Words key) except -1 nogil
    cdef bint supersedes(self, Size row, Size other) noexcept nogil
    cdef Size point(self, Size start, Size stop, bint is_shared) noexcept nogil
    @cython.final
    cdef inline bint _point(self, Size row, Key code, bint is_shared) noexcept nogil
    cdef Status grow(self, Size more) except -1 nogil
    cdef Status rehash(self, Size expected) except -1 nogil
    cdef Size slots_for(self, Size keys) noexcept nogil
    cdef Status lay_out(self, Size expected) except -1 nogil
    cdef void _use_slots(self, Size bits, Size expected) noexcept nogil
    cdef Status hash_later(self) except -1
    cdef void hash_now(self) noexcept nogil
    cdef Status forget(self, Size expected) except -1 nogil

    @cython.final
    cdef inline Key hash(self, Words key) noexcept nogil:
        mixed: Word = 0
        column: Size
        for column in range(self.key_width):
            mixed = mix(mixed, key[column])
        return mixed >> 32

    # The same code as `hash` gives, for a key that is held in 32-bit cells.
    @cython.final
    cdef inline Key hash_cells(self, Keys cells) noexcept nogil:
        mixed: Word = 0
        column: Size
        for column in range(self.key_width):
            mixed = mix(mixed, cells[column])
        return mixed >> 32

    @cython.final
    cdef inline bint has_cells(self, Size row, Keys key) noexcept nogil:
        cells: Keys = self.cells.data + row * self.stride
        column: Size
        for column in range(self.key_width):
            if cells[column] != key[column]:
                return False
        return True

    # The part of a hash code that a slot keeps above its row number.
    @cython.final
    cdef inline Key tag(self, Key code) noexcept nogil:
        return cython.cast(Key, cython.cast(Word, code) << self.row_bits)

    @cython.final
    cdef inline Size row_in(self, Key entry) noexcept nogil:
        """The row in a slot, or -1."""
        return cython.cast(Size, entry & self.row_mask) - 1

    @cython.final
    cdef inline Size candidate(self, Key code, Size place) noexcept nogil:
        """The first slot from `place` on that is empty, or could have a key with this hash."""
        slots: Keys = self.slots.data
        tag: Key = self.tag(code)
        while slots[place] and slots[place] ^ tag > self.row_mask:
            place = (place + 1) & self.mask
        return place

    @cython.final
    cdef inline Keys slot(self, Words key, Key code) noexcept nogil:
        """The slot that has this key, or the empty one where it belongs."""
        if self.is_unhashed:
            self.hash_now()
        place: Size = self.candidate(code, code >> self.shift)
        column: Size
        while self.slots.data[place]:
            cells: Keys = self.cells.data + self.row_in(self.slots.data[place]) * self.stride
            for column in range(self.key_width):
                if cells[column] != cython.cast(Key, key[column]):
                    break
            else:
                break
            place = self.candidate(code, (place + 1) & self.mask)
        return self.slots.data + place

    @cython.final
    cdef inline Size likely_row(self, Key code) noexcept nogil:
        """Prefetch and return the first row that could have this hash code, or return -1."""
        row: Size = self.row_in(self.slots.data[self.candidate(code, code >> self.shift)])
        if row >= 0:
            prefetch(self.cells.data + row * self.stride)
            prefetch(self.cells.data + ((row + 1) * self.stride - 1))
        return row

    @cython.final
    cdef inline Size locate(self, Words key) noexcept nogil:
        """The latest row with this key, or -1."""
        return self.row_in(self.slot(key, self.hash(key))[0])

    # True if the keys would overfill the slots, or the row numbers would not fit in a slot.
    @cython.final
    cdef inline bint is_crowded(self, Size keys, Size rows) noexcept nogil:
        return keys * 4 > (self.mask + 1) * 3 or rows >= self.row_mask

    # Make sure that the slots are valid and can take `more` new rows.
    @cython.final
    cdef inline Status make_room(self, Size more) except -1 nogil:
        if self.is_unhashed or self.is_crowded(self.filled + more, self.size + more):
            self.grow(more)
        return 0
