/* Reads Python's integers, decimals, dates and times as scalars. The caller has checked the type. */
#pragma once
#include <datetime.h>

#include "scalars.h"

static inline yi_scalar yi_of_integer(PyObject *value) {
    int overflow;
    long long number = PyLong_AsLongLongAndOverflow(value, &overflow);
    return overflow ? yi_other() : yi_make(YI_INTEGER, number, 0);
}

/* From the result of str(). Only the plain form with at most 18 digits is read, as in "-12.50". */
static inline yi_scalar yi_of_decimal_text(PyObject *spelled) {
    const char *text = (const char *)PyUnicode_DATA(spelled);
    int is_negative = *text == '-', exponent = 0, has_point = 0;
    int64_t coefficient = 0;
    for (text += is_negative; *text; text++) {
        if (*text == '.') {
            has_point = 1;
            continue;
        }
        if (*text < '0' || *text > '9' || coefficient >= 100000000000000000LL) return yi_other();
        coefficient = 10 * coefficient + (*text - '0');
        exponent -= has_point;
    }
    return yi_make(YI_DECIMAL, is_negative ? -coefficient : coefficient, exponent);
}

static inline yi_scalar yi_of_duration(PyObject *value) {
    int64_t days = PyDateTime_DELTA_GET_DAYS(value), seconds = PyDateTime_DELTA_GET_SECONDS(value);
    if (days < -100000000 || days > 100000000) return yi_other();
    return yi_make(YI_DURATION, days * YI_DAY + seconds * 1000000 + PyDateTime_DELTA_GET_MICROSECONDS(value), 0);
}

/* The midnight that begins a date or a datetime, as its ordinal times YI_DAY. */
static inline int64_t yi_midnight(PyObject *value) {
    /* Years are counted from March here, which puts the leap day last. */
    int month = PyDateTime_GET_MONTH(value);
    int year = PyDateTime_GET_YEAR(value) - (month < 3), months = (month + 9) % 12;
    int days = 365 * year + year / 4 - year / 100 + year / 400 + (153 * months + 2) / 5;
    return (days + PyDateTime_GET_DAY(value) - 306) * YI_DAY;
}

#define yi_since_midnight(TYPE, value)                                                              \
    (((PyDateTime_##TYPE##_GET_HOUR(value) * 60 + PyDateTime_##TYPE##_GET_MINUTE(value)) * 60LL +   \
      PyDateTime_##TYPE##_GET_SECOND(value)) * 1000000 + PyDateTime_##TYPE##_GET_MICROSECOND(value))
#define yi_wall_clock(value) (yi_midnight(value) + yi_since_midnight(DATE, value))
#define yi_time_of_day(value) yi_since_midnight(TIME, value)
