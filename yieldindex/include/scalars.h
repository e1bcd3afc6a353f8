/* Arithmetic and comparison on unboxed values. None of it needs the GIL.

   Every function either gives exactly Python's result, or gives up: by returning the kind YI_OTHER,
   or YI_UNORDERED. The caller then asks Python, for that one row. scalars.pyi describes the kinds. */
#pragma once
#include <math.h>
#include <stdint.h>
#include <string.h>

enum {
    YI_OTHER, YI_NONE, YI_INTEGER, YI_BOOLEAN, YI_FLOAT, YI_DECIMAL,
    YI_DURATION, YI_DATE, YI_DATETIME, YI_TIME,
    YI_TEXT, YI_TEXT_1, YI_TEXT_2, YI_TEXT_4 = YI_TEXT + 4 /* ASCII, then by bytes to a character. */
};
enum { YI_ADD, YI_SUBTRACT, YI_MULTIPLY, YI_FLOOR_DIVIDE, YI_MODULO, YI_DIVIDE, YI_AND, YI_OR, YI_XOR };
enum { YI_BELOW = -1, YI_SAME, YI_ABOVE, YI_UNORDERED };

typedef struct {
    int64_t bits;
    int32_t kind, unit;
} yi_scalar;

#if defined(__GNUC__)
#define YI_INLINE inline __attribute__((always_inline))
#else
#define YI_INLINE inline
#endif

#define YI_DAY 86400000000LL
#define YI_LAST_DAY 3652059     /* date.max.toordinal() */
#define YI_EXACT (1LL << 53)    /* Every integer up to here is a double. */
#define YI_MOST_EXPONENT 40

static inline yi_scalar yi_make(int kind, int64_t bits, int unit) {
    yi_scalar made = {bits, kind, unit};
    return made;
}

#define yi_characters(text) ((char *)(intptr_t)(text).bits)
#define yi_other() yi_make(YI_OTHER, 0, 0)

static inline yi_scalar yi_of_float(double number) {
    yi_scalar made = {0, YI_FLOAT, 0};
    memcpy(&made.bits, &number, 8);
    return made;
}

/* For a float, an integer or a boolean. */
static inline double yi_as_float(yi_scalar value) {
    double number;
    memcpy(&number, &value.bits, 8);
    return value.kind == YI_FLOAT ? number : (double)value.bits;
}

static inline int yi_is_whole(yi_scalar value) {
    return value.kind == YI_INTEGER || value.kind == YI_BOOLEAN;
}

static inline int yi_is_real(yi_scalar value) { return yi_is_whole(value) || value.kind == YI_FLOAT; }

static inline int yi_is_fixed(yi_scalar value) { return yi_is_whole(value) || value.kind == YI_DECIMAL; }

static inline int yi_is_nan(yi_scalar value) { return value.kind == YI_FLOAT && isnan(yi_as_float(value)); }

/* True if converting to a double loses nothing. */
static inline int yi_is_double(yi_scalar value) {
    return value.kind == YI_FLOAT || (yi_is_whole(value) && -YI_EXACT <= value.bits && value.bits <= YI_EXACT);
}

/* Adds, subtracts or multiplies. Returns false if the result does not fit, or for another operation. */
static inline int yi_checked(int operation, int64_t a, int64_t b, int64_t *result) {
#if defined(__GNUC__)
    return operation == YI_ADD        ? !__builtin_add_overflow(a, b, result)
           : operation == YI_SUBTRACT ? !__builtin_sub_overflow(a, b, result)
                                      : operation == YI_MULTIPLY && !__builtin_mul_overflow(a, b, result);
#else
    double x = (double)a, y = (double)b;
    double rough = operation == YI_ADD ? x + y : operation == YI_SUBTRACT ? x - y : x * y;
    if (operation > YI_MULTIPLY || fabs(rough) > 9e18) return 0;
    *result = operation == YI_ADD ? a + b : operation == YI_SUBTRACT ? a - b : a * b;
    return 1;
#endif
}

static inline yi_scalar yi_on_floats(int operation, double a, double b) {
    switch (operation) {
    case YI_ADD: return yi_of_float(a + b);
    case YI_SUBTRACT: return yi_of_float(a - b);
    case YI_MULTIPLY: return yi_of_float(a * b);
    case YI_DIVIDE: return b == 0 ? yi_other() : yi_of_float(a / b);
    }
    return yi_other();
}

static inline yi_scalar yi_on_integers(int operation, yi_scalar left, yi_scalar right) {
    int64_t a = left.bits, b = right.bits, result;
    if (operation <= YI_MULTIPLY)
        return yi_checked(operation, a, b, &result) ? yi_make(YI_INTEGER, result, 0) : yi_other();
    if (operation >= YI_AND) {
        int kind = left.kind == right.kind ? left.kind : YI_INTEGER; /* True & True is True. */
        return yi_make(kind, operation == YI_AND ? a & b : operation == YI_OR ? a | b : a ^ b, 0);
    }
    if (operation == YI_DIVIDE)
        return yi_is_double(left) && yi_is_double(right) ? yi_on_floats(YI_DIVIDE, a, b) : yi_other();
    if (b == 0 || a == INT64_MIN) return yi_other();
    /* C rounds a quotient toward zero, and Python rounds it down. */
    int is_off = a % b != 0 && (a < 0) != (b < 0);
    return yi_make(YI_INTEGER, operation == YI_MODULO ? a % b + is_off * b : a / b - is_off, 0);
}

/* Gives two decimals the smaller of their exponents. Returns false if a coefficient outgrows 64 bits. */
static inline int yi_align(yi_scalar *a, yi_scalar *b) {
    yi_scalar *coarse = a->unit > b->unit ? a : b, *fine = coarse == a ? b : a;
    for (; coarse->unit > fine->unit; coarse->unit--)
        if (!yi_checked(YI_MULTIPLY, coarse->bits, 10, &coarse->bits)) return 0;
    return 1;
}

static inline yi_scalar yi_on_decimals(int operation, yi_scalar a, yi_scalar b) {
    int64_t result;
    if (operation != YI_MULTIPLY && !yi_align(&a, &b)) return yi_other();
    int unit = operation == YI_MULTIPLY ? a.unit + b.unit : a.unit;
    if (unit < -YI_MOST_EXPONENT || unit > YI_MOST_EXPONENT) return yi_other();
    return yi_checked(operation, a.bits, b.bits, &result) ? yi_make(YI_DECIMAL, result, unit) : yi_other();
}

static inline yi_scalar yi_on_times(int operation, yi_scalar a, yi_scalar b) {
    int64_t result;
    if (a.kind != YI_DURATION && b.kind == YI_DURATION && operation == YI_MULTIPLY)
        return yi_is_whole(a) ? yi_on_times(operation, b, a) : yi_other();
    if (a.kind == YI_DURATION && (b.kind == YI_DATE || b.kind == YI_DATETIME) && operation == YI_ADD)
        return yi_on_times(operation, b, a);
    if (!yi_checked(operation, a.bits, b.bits, &result)) return yi_other();
    if (operation == YI_MULTIPLY)
        return a.kind == YI_DURATION && yi_is_whole(b) ? yi_make(YI_DURATION, result, 0) : yi_other();
    if (a.kind == YI_DURATION && b.kind == YI_DURATION) return yi_make(YI_DURATION, result, 0);
    if (a.kind != YI_DATE && a.kind != YI_DATETIME) return yi_other();
    if (a.kind == b.kind && a.unit == b.unit && operation == YI_SUBTRACT)
        return yi_make(YI_DURATION, result, 0);
    /* A date ignores the hours of a duration. Near either end of the calendar, Python may raise. */
    if (b.kind != YI_DURATION || (a.kind == YI_DATE && b.bits % YI_DAY)) return yi_other();
    return 3 * YI_DAY < result && result < (YI_LAST_DAY - 2) * YI_DAY ? yi_make(a.kind, result, a.unit)
                                                                      : yi_other();
}

/* Decimals are left to Python unless `with_decimals`. Arithmetic on None gives None. */
static inline yi_scalar yi_calculate_any(int operation, yi_scalar a, yi_scalar b, int with_decimals) {
    if (yi_is_whole(a) && yi_is_whole(b)) return yi_on_integers(operation, a, b);
    if (yi_is_real(a) && yi_is_real(b)) return yi_on_floats(operation, yi_as_float(a), yi_as_float(b));
    if (a.kind == YI_OTHER || b.kind == YI_OTHER) return yi_other();
    if (a.kind == YI_NONE || b.kind == YI_NONE) return yi_make(YI_NONE, 0, 0);
    if (yi_is_fixed(a) && yi_is_fixed(b)) return with_decimals ? yi_on_decimals(operation, a, b) : yi_other();
    return yi_on_times(operation, a, b);
}

/* The commonest cases are kept short, so that they can be inlined. */
static YI_INLINE yi_scalar yi_calculate(int operation, yi_scalar a, yi_scalar b, int with_decimals) {
    int64_t result;
    if (a.kind == YI_INTEGER && b.kind == YI_INTEGER && yi_checked(operation, a.bits, b.bits, &result))
        return yi_make(YI_INTEGER, result, 0);
    if (a.kind == YI_FLOAT && b.kind == YI_FLOAT) return yi_on_floats(operation, yi_as_float(a), yi_as_float(b));
    return yi_calculate_any(operation, a, b, with_decimals);
}

/* -value or, if `is_absolute`, abs(value). */
static inline yi_scalar yi_negate(yi_scalar value, int is_absolute, int with_decimals) {
    if (value.kind == YI_FLOAT) return yi_of_float(is_absolute ? fabs(yi_as_float(value)) : -yi_as_float(value));
    if (value.kind == YI_NONE) return value;
    int has_sign = yi_is_whole(value) || value.kind == YI_DURATION || (with_decimals && value.kind == YI_DECIMAL);
    if (!has_sign || value.bits == INT64_MIN) return yi_other();
    int kind = value.kind == YI_BOOLEAN ? YI_INTEGER : value.kind;
    return yi_make(kind, is_absolute && value.bits > 0 ? value.bits : -value.bits, value.unit);
}

#define yi_sign(a, b) (((a) > (b)) - ((a) < (b)))

/* Strings never change, so their characters can be read without the GIL. */
static inline int yi_order_texts(yi_scalar a, yi_scalar b) {
    int common = a.unit < b.unit ? a.unit : b.unit;
    int a_width = a.kind - YI_TEXT + (a.kind == YI_TEXT), b_width = b.kind - YI_TEXT + (b.kind == YI_TEXT);
    if (a_width == 1 && b_width == 1) {
        int difference = memcmp(yi_characters(a), yi_characters(b), common);
        if (difference) return yi_sign(difference, 0);
    } else {
        for (int place = 0; place < common; place++) {
            Py_UCS4 x = PyUnicode_READ(a_width, yi_characters(a), place);
            Py_UCS4 y = PyUnicode_READ(b_width, yi_characters(b), place);
            if (x != y) return yi_sign(x, y);
        }
    }
    return yi_sign(a.unit, b.unit);
}

/* Where `a` stands against `b`. None and NaN are unordered, like values that only Python can compare. */
static inline int yi_order_any(yi_scalar a, yi_scalar b) {
    if (yi_is_whole(a) && yi_is_whole(b)) return yi_sign(a.bits, b.bits);
    if (yi_is_double(a) && yi_is_double(b)) {
        double x = yi_as_float(a), y = yi_as_float(b);
        return isnan(x) || isnan(y) ? YI_UNORDERED : yi_sign(x, y);
    }
    if (yi_is_fixed(a) && yi_is_fixed(b)) return yi_align(&a, &b) ? yi_sign(a.bits, b.bits) : YI_UNORDERED;
    if (a.kind >= YI_TEXT && b.kind >= YI_TEXT) return yi_order_texts(a, b);
    if (a.kind != b.kind || a.unit != b.unit || a.kind < YI_DURATION) return YI_UNORDERED;
    return yi_sign(a.bits, b.bits);
}

static YI_INLINE int yi_order(yi_scalar a, yi_scalar b) {
    if (a.kind == YI_INTEGER && b.kind == YI_INTEGER) return yi_sign(a.bits, b.bits);
    if (a.kind != YI_FLOAT || b.kind != YI_FLOAT || yi_is_nan(a) || yi_is_nan(b)) return yi_order_any(a, b);
    return yi_sign(yi_as_float(a), yi_as_float(b));
}

/* Text, if the object is a plain string, which must outlive the scalar. */
static inline yi_scalar yi_of_text(void *object) {
    int is_text = PyUnicode_CheckExact((PyObject *)object) && PyUnicode_IS_COMPACT((PyObject *)object);
    if (!is_text || PyUnicode_GET_LENGTH((PyObject *)object) > INT32_MAX) return yi_other();
    int kind = YI_TEXT + (PyUnicode_IS_ASCII((PyObject *)object) ? 0 : PyUnicode_KIND((PyObject *)object));
    return yi_make(kind, (intptr_t)PyUnicode_DATA((PyObject *)object), PyUnicode_GET_LENGTH((PyObject *)object));
}

/* Text, if the bytes are ASCII. They must outlive the scalar. */
static inline yi_scalar yi_of_bytes(const char *start, Py_ssize_t size) {
    uint64_t seen = 0, eight;
    Py_ssize_t place = 0;
    for (; place + 8 <= size; place += 8) {
        memcpy(&eight, start + place, 8);
        seen |= eight;
    }
    for (; place < size; place++) seen |= (unsigned char)start[place];
    return seen & 0x8080808080808080ull || size > INT32_MAX ? yi_other() : yi_make(YI_TEXT, (intptr_t)start, size);
}

/* The kinds that a dictionary can hold without an object. Their hashes need a 64-bit Python. */
static inline int yi_needs_no_object(yi_scalar value) {
    return SIZEOF_VOID_P == 8 && (value.kind == YI_INTEGER || value.kind == YI_FLOAT || value.kind == YI_TEXT);
}

/* For those kinds, what Python's hash() gives. The library reference defines it for numbers, under
   "Hashing of numeric types": the value modulo the prime 2**61 - 1. */
static inline int64_t yi_hash(yi_scalar value) {
    const uint64_t prime = (1ULL << 61) - 1;
    int64_t hash;
    if (value.kind == YI_TEXT) {
        hash = value.unit ? PyHash_GetFuncDef()->hash(yi_characters(value), value.unit) : 0;
    } else if (value.kind == YI_INTEGER) {
        hash = value.bits % (int64_t)prime;
    } else {
        int exponent = value.bits >> 52 & 0x7FF;
        uint64_t digits = (value.bits & ((1LL << 52) - 1)) | (uint64_t)(exponent > 0) << 52;
        /* Modulo this prime, multiplying by a power of two rotates the 61 bits. */
        int turn = (exponent + !exponent - 1075 + 18 * 61) % 61;
        hash = exponent == 0x7FF ? 314159 : (digits << turn & prime) | digits >> (61 - turn);
        hash = value.bits < 0 ? -hash : hash;
    }
    return hash == -1 ? -2 : hash;
}

/* True if two values of one of those kinds cannot be told apart. */
static inline int yi_is_same(yi_scalar a, yi_scalar b) {
    if (a.kind != b.kind || a.unit != b.unit) return 0;
    return a.kind == YI_TEXT ? !memcmp(yi_characters(a), yi_characters(b), a.unit) : a.bits == b.bits;
}

/* The double that is nearest to digits / 10**places, for up to 19 places, or NaN if we cannot tell. */
static inline double yi_decimal_to_double(uint64_t digits, int places) {
    uint64_t scale = 1;
    for (int place = 0; place < places; place++) scale *= 10;
    /* If both sides are exact as doubles, their quotient is rounded just once, as it must be. */
    if (digits <= 1ULL << 53) return (double)digits / (double)scale;
#if defined(__SIZEOF_INT128__)
    /* The quotient has over 53 bits, and its last bit records whether anything was left over. */
    unsigned __int128 wide = (unsigned __int128)digits << 64, quotient = wide / scale;
    return (double)(quotient | (quotient * scale != wide)) * 0x1p-64;
#else
    return NAN;
#endif
}

/* Values of one family can be ordered against each other. All numbers are one, as are all strings. */
static inline uint32_t yi_family(yi_scalar value) {
    if (yi_is_real(value) || value.kind == YI_DECIMAL) return YI_INTEGER;
    return value.kind >= YI_TEXT ? YI_TEXT : value.kind + 16 * value.unit;
}

/* 64 bits that rise with the value within its family, though different values may share them. They
   are all ones if only Python can tell. */
static inline uint64_t yi_sort_key(yi_scalar value) {
    uint64_t key = 0;
    if (value.kind >= YI_TEXT) {
        /* The first eight characters. One that does not fit in a byte hides those after it. */
        int width = value.kind - YI_TEXT + (value.kind == YI_TEXT);
        Py_UCS4 character = 0;
        for (int place = 0; place < 8; place++) {
            if (character < 254) character = place < value.unit ? PyUnicode_READ(width, yi_characters(value), place) : 0;
            key = key << 8 | (character < 254 ? character : 254);
        }
        return key;
    }
    if (value.kind == YI_OTHER) return ~key;
    if (yi_family(value) != YI_INTEGER) return (uint64_t)value.bits ^ 1ULL << 63;
    double number = yi_as_float(value);
    if (value.kind == YI_DECIMAL) {
        if (value.unit > 0 || value.unit < -19) return ~key;
        number = copysign(yi_decimal_to_double(value.bits < 0 ? -(uint64_t)value.bits : (uint64_t)value.bits, -value.unit), number);
    }
    if (isnan(number)) return ~key;
    key = yi_of_float(number == 0 ? 0.0 : number).bits;
    return key >> 63 ? ~key : key | 1ULL << 63;
}

/* True if the key leaves out part of the value. */
static inline int yi_is_rough(yi_scalar value) {
    return !yi_is_double(value) && (value.kind < YI_DURATION || value.kind >= YI_TEXT);
}
