/* The bytes that one owner has, across its threads. It lasts until the last of them is refunded. */
#pragma once
#include <stdint.h>
#include <stdlib.h>

#if defined(__GNUC__)
#define YI_PER_THREAD __thread
#define yi_add(cell, amount) __atomic_add_fetch(cell, amount, __ATOMIC_ACQ_REL)
#else
#include <intrin.h>
#define YI_PER_THREAD __declspec(thread)
#define yi_add(cell, amount) (_InterlockedExchangeAdd64(cell, amount) + (amount))
#endif

typedef struct {
    int64_t used, limit;
    int64_t waivers;   /* while there are any, the limit does not hold */
    int64_t countdown; /* to an allocation that is made to fail, or 0 */
} yi_account;

/* Each module gets its own copy of this, so only budget.py may use it. */
static YI_PER_THREAD yi_account *yi_paying;

static inline yi_account *yi_open_account(int64_t limit) {
    yi_account *account = calloc(1, sizeof(yi_account));
    if (account != NULL) {
        account->used = 1; /* the owner's */
        account->limit = limit;
    }
    return account;
}

static inline void yi_refund(yi_account *account, int64_t bytes) {
    if (account != NULL && bytes && yi_add(&account->used, -bytes) == 0) free(account);
}

static inline yi_account *yi_payer(void) { return yi_paying; }

static inline yi_account *yi_swap_payer(yi_account *account) {
    yi_account *former = yi_paying;
    yi_paying = account;
    return former;
}

/* 0 if the bytes have been charged, 1 if they would pass the limit, 2 if they are made to fail. */
static inline int yi_charge(yi_account *account, int64_t bytes) {
    if (account == NULL) return 0;
    if (account->countdown > 0 && yi_add(&account->countdown, -1) == 0) return 2;
    if (yi_add(&account->used, bytes) <= account->limit || account->waivers) return 0;
    yi_add(&account->used, -bytes);
    return 1;
}
