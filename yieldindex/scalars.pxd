# The C names of include/scalars.h and include/totals.h. scalars.pyi describes them.
from yieldindex.native cimport Key, Long, Word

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
        BELOW "YI_BELOW"
        SAME "YI_SAME"
        ABOVE "YI_ABOVE"
        UNORDERED "YI_UNORDERED"

    const double NAN

    Scalar make_scalar "yi_make"(int kind, Long bits, int unit) noexcept
    Scalar no_scalar "yi_other"() noexcept
    Scalar of_float "yi_of_float"(double number) noexcept
    Scalar of_text "yi_of_text"(void* value) noexcept
    bint is_nan "yi_is_nan"(Scalar value) noexcept
    Scalar calculate "yi_calculate"(int operation, Scalar a, Scalar b, bint with_decimals) noexcept
    Scalar negate "yi_negate"(Scalar value, bint is_absolute, bint with_decimals) noexcept
    int order "yi_order"(Scalar a, Scalar b) noexcept

ctypedef Scalar* Scalars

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
    double rounded_total "yi_rounded_total"(yi_group* group) noexcept

ctypedef yi_group* GroupState
