/* Direct access to CPython's lists, integers, text and signals, and a cheap clock, for hot paths. */
#include <time.h>

#define yi_borrow_item(list, index) ((void *)((PyListObject *)(list))->ob_item[index])
#define yi_prefetch_item(list, index) yi_prefetch(((PyListObject *)(list))->ob_item + (index))
#define yi_prefetch_object(list, index) \
    (yi_prefetch(PyList_GET_ITEM(list, index)), yi_prefetch((char *)PyList_GET_ITEM(list, index) + 56))

/* The key of a small int, or all ones for anything else. Comparing in Cython would allocate. */
static inline uint32_t yi_integer_key(PyObject *value) {
    if (!PyLong_CheckExact(value)) return 0xFFFFFFFFu;
    int overflow;
    long number = PyLong_AsLongAndOverflow(value, &overflow);
    return overflow || number < -(1L << 30) || number >= 1L << 30 ? 0xFFFFFFFFu : (uint32_t)number * 2;
}

/* Where a memoryview or an ASCII string has its bytes. */
static inline char *yi_address(PyObject *data) {
    return (char *)(PyMemoryView_Check(data) ? PyMemoryView_GET_BUFFER(data)->buf : PyUnicode_DATA(data));
}

static inline Py_ssize_t yi_count_feeds(const char *start, Py_ssize_t size) {
    Py_ssize_t count = 0, place = 0;
#if defined(__GNUC__)
    /* Sixteen bytes at a time. Each has a counter, which is emptied before it can overflow. */
    typedef unsigned char lanes __attribute__((vector_size(16)));
    while (place + 16 <= size) {
        lanes counts = {0}, bytes;
        for (int turn = 0; turn < 255 && place + 16 <= size; turn++, place += 16) {
            memcpy(&bytes, start + place, 16);
            counts -= (lanes)(bytes == '\n');
        }
        for (int lane = 0; lane < 16; lane++) count += counts[lane];
    }
#endif
    for (; place < size; place++) count += start[place] == '\n';
    return count;
}

/* Runs pending signal handlers, and returns -1 if one raises. The caller need not hold the GIL. */
static inline int yi_check_signals(void) {
    PyGILState_STATE state = PyGILState_Ensure();
    int status = PyErr_CheckSignals();
    PyGILState_Release(state);
    return status;
}

/* Checks the signals once in every 2**bits steps of a loop. */
#define yi_poll_signals(step, bits) ((~(step) & ((1 << (bits)) - 1)) ? 0 : yi_check_signals())

/* yi_push and yi_pop use a list as a stack that keeps its capacity. list.append and list.pop would
   reallocate each time the stack empties and fills. yi_pop must not be given an empty list. */
static inline int yi_push(PyObject *stack, PyObject *item) {
    Py_ssize_t size = PyList_GET_SIZE(stack);
    if (size >= ((PyListObject *)stack)->allocated) return PyList_Append(stack, item);
    ((PyListObject *)stack)->ob_item[size] = Py_NewRef(item);
    Py_SET_SIZE(stack, size + 1);
    return 0;
}

static inline PyObject *yi_pop(PyObject *stack) {
    Py_SET_SIZE(stack, PyList_GET_SIZE(stack) - 1);
    return ((PyListObject *)stack)->ob_item[PyList_GET_SIZE(stack)];
}

/* A cheap clock in nanoseconds, which ticks every few milliseconds. 0 if the system has none. */
static inline int64_t yi_coarse_time(void) {
#if defined(CLOCK_MONOTONIC_COARSE)
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
#else
    return 0;
#endif
}

/* The clock of time.perf_counter_ns. */
static inline int64_t yi_exact_time(void) {
#if PY_VERSION_HEX >= 0x030D0000
    PyTime_t now;
    (void)PyTime_PerfCounterRaw(&now);
    return now;
#else
    return _PyTime_GetPerfCounter();
#endif
}
