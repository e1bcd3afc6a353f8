/* What Cython cannot express: prefetching, atomic operations, and memory on huge pages. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__GNUC__)
/* GCC takes a function that only prefetches for one with no effect, and drops calls to it. The empty
   assembly counts as an effect. */
#define yi_prefetch(address) __extension__({ __builtin_prefetch(address); __asm__ volatile(""); })
#define yi_swap_if(cell, old, new) __sync_bool_compare_and_swap(cell, old, new)
#else
#include <intrin.h>
#define yi_prefetch(address) ((void)0)
#define yi_swap_if(cell, old, new) \
    (_InterlockedCompareExchange((volatile long *)(cell), (long)(new), (long)(old)) == (long)(old))
#endif

/* What a thread does while it waits for another: first many of the one, then many of the other. */
#if defined(_WIN32)
__declspec(dllimport) void __stdcall Sleep(unsigned long milliseconds);
#define yi_nap() Sleep(0)
#else
#include <unistd.h>
#define yi_nap() ((void)usleep(50))
#endif
#if defined(__x86_64__)
#define yi_relax() __builtin_ia32_pause()
#elif defined(__aarch64__)
#define yi_relax() __asm__ volatile("isb")
#else
#define yi_relax() ((void)0)
#endif

/* Takes one more column into a hash, whose top half is the code. The last step is plain Fibonacci
   hashing, under which runs of keys hardly collide. */
static inline uint64_t yi_mix(uint64_t mixed, uint32_t key) {
    return ((mixed ^ mixed >> 32) + key) * 0x9E3779B97F4A7C15ull;
}

#define yi_load(cell) (*(volatile uint32_t *)(cell))

#if defined(__linux__) && !defined(__SANITIZE_ADDRESS__)
#include <sys/mman.h>

/* Hash tables miss the TLB at every step unless they lie on huge pages. realloc splits those
   when it moves a block, so large blocks are mapped here, and always on a huge page's boundary. */
#define YI_HUGE ((size_t)2 << 20)
#define YI_ROUNDED(bytes) (((bytes) + YI_HUGE - 1) & ~(YI_HUGE - 1))

static inline void yi_release(void *block, size_t bytes) {
    if (bytes >= YI_HUGE) munmap(block, YI_ROUNDED(bytes));
    else free(block);
}

/* Maps one huge page too many, and then trims both ends to leave an aligned block. */
static inline void *yi_map(size_t bytes) {
    char *wide = mmap(NULL, bytes + YI_HUGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (wide == MAP_FAILED) return NULL;
    char *block = (char *)YI_ROUNDED((uintptr_t)wide);
    if (block > wide) munmap(wide, block - wide);
    munmap(block + bytes, wide + YI_HUGE - block);
    madvise(block, bytes, MADV_HUGEPAGE);
    return block;
}

/* Like realloc, for a block whose size the caller knows. */
static inline void *yi_resize(void *block, size_t old, size_t bytes) {
    if (old < YI_HUGE && bytes < YI_HUGE) return realloc(block, bytes);
    size_t had = YI_ROUNDED(old), wanted = YI_ROUNDED(bytes);
    int stays_mapped = old >= YI_HUGE && bytes >= YI_HUGE;
    if (stays_mapped && wanted <= had) {
        if (wanted < had) munmap((char *)block + wanted, had - wanted);
        return block;
    }
    void *moved = bytes >= YI_HUGE ? yi_map(wanted) : malloc(bytes);
    if (moved == NULL) return NULL;
    if (stays_mapped) {
        if (mremap(block, had, wanted, MREMAP_MAYMOVE | MREMAP_FIXED, moved) != MAP_FAILED) return moved;
        munmap(moved, wanted);
        return NULL;
    }
    if (block != NULL) memcpy(moved, block, old < bytes ? old : bytes);
    yi_release(block, old);
    return moved;
}

#else
#define yi_release(block, bytes) free(block)
#define yi_resize(block, old, bytes) realloc(block, bytes)
#endif
