# The C names that compiled modules share. native.pyi describes them to the type checker.
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.string cimport memchr, memcmp, memcpy, memmove, memset

ctypedef uint32_t Key
ctypedef int32_t SignedKey
ctypedef uint64_t Word
ctypedef int64_t Long
ctypedef Key* Keys
ctypedef Word* Words
ctypedef Long* Longs
ctypedef char* Bytes
ctypedef Py_ssize_t Size
ctypedef int Status

# Cython ships declarations for these, but reading those again for each module slows the build.
cdef extern from "Python.h":
    int PyErr_CheckSignals() except -1
    unsigned long PyThread_get_thread_ident() noexcept
    str PyUnicode_DecodeUTF8(char* text, Size size, char* errors)

cdef extern from "memory.h":
    void prefetch "yi_prefetch"(const void* address) noexcept nogil
    bint swap_if "yi_swap_if"(Keys cell, Key old, Key new) noexcept nogil
    Key load_shared "yi_load"(Keys cell) noexcept nogil
    Word mix "yi_mix"(Word mixed, Key key) noexcept nogil
    void relax "yi_relax"() noexcept nogil
    void take_a_nap "yi_nap"() noexcept nogil
    void* resize_block "yi_resize"(void* block, size_t old, size_t bytes) noexcept nogil
    void free_block "yi_release"(void* block, size_t bytes) noexcept nogil

    Keys NO_KEYS "NULL"
    Bytes NO_BYTES "NULL"
    const Key NOTHING "0xFFFFFFFFu"
    const Key SEVERAL "0xFFFFFFFEu"
    const Key DEAD "0x80000000u"
    const Long NEVER "(1LL << 62)"  # A count that is never reached.
    const Long SMALL_LIMIT "(1LL << 30)"
    const Word GOLDEN "0x9E3779B97F4A7C15ull"

cdef extern from "objects.h":
    void* borrow_item "yi_borrow_item"(object items, Size index) noexcept nogil
    void prefetch_item "yi_prefetch_item"(object items, Size index) noexcept
    void prefetch_object "yi_prefetch_object"(object items, Size index) noexcept
    Key integer_key "yi_integer_key"(object value) noexcept
    int push_item "yi_push"(object stack, object item) except -1
    object pop_item "yi_pop"(object stack)
    Bytes address_of "yi_address"(object data) noexcept
    Size count_feeds_in "yi_count_feeds"(Bytes start, Size size) noexcept nogil
    Long exact_time "yi_exact_time"() noexcept
    Long coarse_time "yi_coarse_time"() noexcept
    int check_signals "yi_check_signals"() except -1 nogil
    int poll_signals "yi_poll_signals"(Size step, int bits) except -1 nogil

cdef extern from "account.h":
    ctypedef struct yi_account:
        Long used
        Long limit
        Long waivers
        Long countdown

    yi_account* open_account "yi_open_account"(Long limit) noexcept nogil
    int charge_account "yi_charge"(yi_account* account, Long size) noexcept nogil
    void refund "yi_refund"(yi_account* account, Long size) noexcept nogil
    yi_account* thread_payer "yi_payer"() noexcept nogil
    yi_account* swap_payer "yi_swap_payer"(yi_account* account) noexcept nogil
    yi_account* NO_ACCOUNT "NULL"

ctypedef yi_account* Account

cdef enum:
    BATCH = 64  # The number of rows whose hash slots are prefetched together.
    # The verdicts of `Operator.quick`.
    FAIL = 0
    PASS = 1
    UNSURE = 2

ctypedef Key[BATCH] Batch
ctypedef Word[BATCH] WordBatch
