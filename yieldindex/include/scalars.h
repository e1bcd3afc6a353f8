/* Arithmetic and comparison on unboxed values. None of it needs the GIL.

   Every function either gives exactly Python's result, or gives up: by returning the kind YI_OTHER,
   or YI_UNORDERED. The caller then asks Python, for that one row. scalars.pyi describes the kinds. */
#pragma once
#include <math.h>
#include <stdint.h>
#include <string.h>

enum {
    YI_OTHER, YI_NONE, YI_INTEGER, YI_BOOLEAN, YI_FLOAT, YI_DECIMAL,
    YI_DURATION, YI_DATE, YI_DATETIME, YI_TIME, YI_TEXT
};
enum { YI_ADD, YI_SUBTRACT, YI_MULTIPLY, YI_FLOOR_DIVIDE, YI_MODULO, YI_DIVIDE, YI_AND, YI_OR, YI_XOR };
enum { YI_BELOW = -1, YI_SAME, YI_ABOVE, YI_UNORDERED };

typedef struct {
    int64_t bits;
    int32_t kind, unit;
} yi_scalar;

#define YI_DAY 86400000000LL
#define YI_LAST_DAY 3652059     /* date.max.toordinal() */
#define YI_EXACT (1LL << 53)    /* Every integer up to here is a double. */
#define YI_MOST_EXPONENT 40

static inline yi_scalar yi_make(int kind, int64_t bits, int unit) {
    yi_scalar made = {bits, kind, unit};
    return made;
}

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
static inline yi_scalar yi_calculate(int operation, yi_scalar a, yi_scalar b, int with_decimals) {
    if (yi_is_whole(a) && yi_is_whole(b)) return yi_on_integers(operation, a, b);
    if (yi_is_real(a) && yi_is_real(b)) return yi_on_floats(operation, yi_as_float(a), yi_as_float(b));
    if (a.kind == YI_OTHER || b.kind == YI_OTHER) return yi_other();
    if (a.kind == YI_NONE || b.kind == YI_NONE) return yi_make(YI_NONE, 0, 0);
    if (yi_is_fixed(a) && yi_is_fixed(b)) return with_decimals ? yi_on_decimals(operation, a, b) : yi_other();
    return yi_on_times(operation, a, b);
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
static inline int yi_order_texts(PyObject *a, PyObject *b) {
    Py_ssize_t a_size = PyUnicode_GET_LENGTH(a), b_size = PyUnicode_GET_LENGTH(b);
    Py_ssize_t common = a_size < b_size ? a_size : b_size;
    int a_kind = PyUnicode_KIND(a), b_kind = PyUnicode_KIND(b);
    const void *a_data = PyUnicode_DATA(a), *b_data = PyUnicode_DATA(b);
    if (a_kind == 1 && b_kind == 1) {
        int difference = memcmp(a_data, b_data, common);
        if (difference) return yi_sign(difference, 0);
    } else {
        for (Py_ssize_t place = 0; place < common; place++) {
            Py_UCS4 x = PyUnicode_READ(a_kind, a_data, place), y = PyUnicode_READ(b_kind, b_data, place);
            if (x != y) return yi_sign(x, y);
        }
    }
    return yi_sign(a_size, b_size);
}

/* Where `a` stands against `b`. None and NaN are unordered, like values that only Python can compare. */
static inline int yi_order(yi_scalar a, yi_scalar b) {
    if (yi_is_whole(a) && yi_is_whole(b)) return yi_sign(a.bits, b.bits);
    if (yi_is_double(a) && yi_is_double(b)) {
        double x = yi_as_float(a), y = yi_as_float(b);
        return isnan(x) || isnan(y) ? YI_UNORDERED : yi_sign(x, y);
    }
    if (yi_is_fixed(a) && yi_is_fixed(b)) return yi_align(&a, &b) ? yi_sign(a.bits, b.bits) : YI_UNORDERED;
    if (a.kind != b.kind || a.unit != b.unit || a.kind < YI_DURATION) return YI_UNORDERED;
    if (a.kind == YI_TEXT) return yi_order_texts((PyObject *)(intptr_t)a.bits, (PyObject *)(intptr_t)b.bits);
    return yi_sign(a.bits, b.bits);
}

/* Text, if the object is a plain string, which must outlive the scalar. */
static inline yi_scalar yi_of_text(void *object) {
    int is_text = PyUnicode_CheckExact((PyObject *)object) && PyUnicode_IS_COMPACT((PyObject *)object);
    return is_text ? yi_make(YI_TEXT, (intptr_t)object, 0) : yi_other();
}
