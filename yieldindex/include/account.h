/* The counters behind a Budget (storage/budget.py), which several threads may charge at once.

   `used` also acts as a reference count. The Budget itself holds one byte, and the account is freed
   when the last byte is refunded, so memory that outlives its Budget can still be refunded. */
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
    int64_t waivers;   /* The limit is not enforced while this is above 0. */
    int64_t countdown; /* For tests: the charge that brings this down to 0 fails. */
} yi_account;

/* The account that this thread's allocations are charged to. Each compiled module gets its own copy
   of this variable, so only storage/budget.py may use it. */
static YI_PER_THREAD yi_account *yi_paying;

static inline yi_account *yi_open_account(int64_t limit) {
    yi_account *account = calloc(1, sizeof(yi_account));
    if (account != NULL) {
        account->used = 1; /* The byte that the Budget holds. */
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

/* Returns 0 on success, 1 if the bytes would exceed the limit, or 2 if `countdown` has run out. */
static inline int yi_charge(yi_account *account, int64_t bytes) {
    if (account == NULL) return 0;
    if (account->countdown > 0 && yi_add(&account->countdown, -1) == 0) return 2;
    if (yi_add(&account->used, bytes) <= account->limit || account->waivers) return 0;
    yi_add(&account->used, -bytes);
    return 1;
}
