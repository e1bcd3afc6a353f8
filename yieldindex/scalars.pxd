# The C names of include/scalars.h and include/totals.h. scalars.pyi describes them.
from yieldindex.native cimport Bytes, Key, Long, Size, Word

cdef extern from "scalars.h" nogil:
    ctypedef struct Scalar "yi_scalar":
        Long bits
        int kind
        int unit

    enum:
        OTHER "YI_OTHER"
        NONE "YI_NONE"
        INTEGER "YI_INTEGER"
        BOOLEAN "YI_BOOLEAN"
        FLOAT "YI_FLOAT"
        DECIMAL "YI_DECIMAL"
        DURATION "YI_DURATION"
        DATE "YI_DATE"
        DATETIME "YI_DATETIME"
        TIME "YI_TIME"
        TEXT "YI_TEXT"
        BELOW "YI_BELOW"
        SAME "YI_SAME"
        ABOVE "YI_ABOVE"
        UNORDERED "YI_UNORDERED"

    const double NAN

    Scalar make_scalar "yi_make"(int kind, Long bits, int unit) noexcept
    Scalar no_scalar "yi_other"() noexcept
    Scalar of_float "yi_of_float"(double number) noexcept
    Scalar of_text "yi_of_text"(void* value) noexcept
    Scalar of_bytes "yi_of_bytes"(Bytes start, Size size) noexcept
    Bytes characters "yi_characters"(Scalar text) noexcept
    double as_float "yi_as_float"(Scalar value) noexcept
    bint needs_no_object "yi_needs_no_object"(Scalar value) noexcept
    Long hash_of "yi_hash"(Scalar value) noexcept
    bint is_same "yi_is_same"(Scalar a, Scalar b) noexcept
    double decimal_to_double "yi_decimal_to_double"(Word digits, int places) noexcept
    Key family_of "yi_family"(Scalar value) noexcept
    Word sort_key "yi_sort_key"(Scalar value) noexcept
    bint is_rough "yi_is_rough"(Scalar value) noexcept
    bint is_nan "yi_is_nan"(Scalar value) noexcept
    Scalar calculate "yi_calculate"(int operation, Scalar a, Scalar b, bint with_decimals) noexcept
    Scalar negate "yi_negate"(Scalar value, bint is_absolute, bint with_decimals) noexcept
    int order "yi_order"(Scalar a, Scalar b) noexcept

ctypedef Scalar* Scalars
ctypedef Scalar[64] ScalarBatch

cdef extern from "totals.h" nogil:
    ctypedef struct yi_group:
        Key rows
        Key values
        Key flags
        Key floats
        Key rescans
        Word[4] total
        Scalar best
        Word best_word

    enum:
        POINT "YI_POINT"

    bint add_to_total "yi_add_to_total"(yi_group* group, Scalar value, int step) noexcept
    void add_totals "yi_add_totals"(yi_group* group, yi_group* other) noexcept
    double rounded_total "yi_rounded_total"(yi_group* group) noexcept

ctypedef yi_group* GroupState
