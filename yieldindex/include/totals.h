/* The running state of one group of an aggregate, and exact sums in 256-bit fixed point. */
#pragma once
#include "scalars.h"

#define YI_POINT 128 /* The bits of a total that lie after its binary point. */

typedef struct {
    uint32_t rows;   /* The group's matches, whatever their values. */
    uint32_t values; /* Those of them that the total or the best value accounts for. */
    uint32_t flags;
    union {
        uint32_t floats;  /* How many of a total's values are floats. */
        uint32_t rescans; /* How often a best value has had to be found again. */
    };
    union {
        uint64_t total[4]; /* In two's complement, the lowest word first. */
        struct {
            yi_scalar best;
            uint64_t best_word;
        };
    };
} yi_group;

/* Adds number * 2**shift, or subtracts it if `step` is negative. `shift` is below 192. */
static inline void yi_add_shifted(yi_group *group, int64_t number, int shift, int step) {
    int word = shift >> 6, bit = shift & 63;
    uint64_t flip = step < 0 ? ~0ULL : 0, sign = number < 0 ? ~0ULL : 0, carry = step < 0;
    uint64_t low = (uint64_t)number << bit, high = bit ? (uint64_t)(number >> (64 - bit)) : sign;
    /* All four words are added, as a loop that began at `word` would often be mispredicted. */
    uint64_t terms[6] = {0, 0, low, high, sign, sign};
    for (int place = 0; place < 4; place++) {
        uint64_t term = terms[place + 2 - word] ^ flip, sum = group->total[place] + term;
        group->total[place] = sum + carry;
        carry = (sum < term) | (sum + carry < sum);
    }
}

/* Counts a scalar into a total. Returns false for a float that is not finite, or whose size is
   outside about 1e-23 to 4e25. The bounds leave room for 2**31 values, and lose no bit of any. */
static inline int yi_add_to_total(yi_group *group, yi_scalar value, int step) {
    int64_t number = value.bits;
    int shift = YI_POINT;
    if (value.kind == YI_FLOAT) {
        if ((uint64_t)value.bits << 1) {
            shift += (int)(value.bits >> 52 & 0x7FF) - 1075;
            if (shift < 0 || shift > 160) return 0;
            number = (value.bits & ((1LL << 52) - 1)) | 1LL << 52;
            number = value.bits < 0 ? -number : number;
        } else {
            number = 0;
        }
        group->floats += step;
    }
    yi_add_shifted(group, number, shift, step);
    group->values += step;
    return 1;
}

static inline void yi_add_totals(yi_group *group, const yi_group *other) {
    uint64_t carry = 0;
    for (int place = 0; place < 4; place++) {
        uint64_t term = other->total[place], sum = group->total[place] + term;
        group->total[place] = sum + carry;
        carry = (sum < term) | (sum + carry < sum);
    }
    group->values += other->values;
    group->floats += other->floats;
}

/* The double that is nearest to a total. */
static inline double yi_rounded_total(const yi_group *group) {
    int is_negative = (int64_t)group->total[3] < 0, top = 3;
    uint64_t size[4], carry = is_negative;
    for (int word = 0; word < 4; word++) {
        size[word] = (is_negative ? ~group->total[word] : group->total[word]) + carry;
        carry = carry && !size[word];
    }
    while (top >= 0 && !size[top]) top--;
    if (top < 0) return 0.0;
    uint64_t head = size[top], next = top ? size[top - 1] : 0;
    int exponent = 64 * top - YI_POINT;
    for (; !(head >> 63); exponent--, next <<= 1) head = head << 1 | next >> 63;
    for (int word = 0; word < top - 1; word++) next |= size[word];
    /* The lowest bit stands for all that follow it, so that the conversion breaks ties rightly. */
    double rounded = ldexp((double)(head | (next != 0)), exponent);
    return is_negative ? -rounded : rounded;
}
