/* A shortcut for calling a class whose __init__ only stores its arguments.

   Running that __init__ costs a fifth of a whole event. Python lets a class have a function in C
   that takes over the call, `tp_vectorcall`, which subclasses do not inherit. Ours stores the
   arguments itself if they are just the fields, in order, and if __init__ has not been replaced.
   Any other call goes the usual way, so defaults, keywords and errors are as ever. */
#pragma once

#if PY_VERSION_HEX >= 0x030D0000
#define yi_has_version(type) ((type)->tp_version_tag != 0)
#else
#define yi_has_version(type) PyType_HasFeature(type, Py_TPFLAGS_VALID_VERSION_TAG)
#endif

static PyObject *yi_init_name, *yi_shortcut_name, *yi_no_arguments;

static PyObject *yi_call_as_usual(PyObject *cls, PyObject *const *values, Py_ssize_t count, PyObject *names) {
    PyObject *positional = PyTuple_New(count), *named = names ? PyDict_New() : NULL, *made = NULL;
    int is_ready = positional != NULL && (names == NULL || named != NULL);
    for (Py_ssize_t place = 0; is_ready && place < count; place++)
        PyTuple_SET_ITEM(positional, place, Py_NewRef(values[place]));
    for (Py_ssize_t place = 0; is_ready && names && place < PyTuple_GET_SIZE(names); place++)
        is_ready = PyDict_SetItem(named, PyTuple_GET_ITEM(names, place), values[count + place]) == 0;
    if (is_ready) made = Py_TYPE(cls)->tp_call(cls, positional, named);
    Py_XDECREF(positional);
    Py_XDECREF(named);
    return made;
}

/* The class's shortcut, if it still stands for its constructor. That is a tuple of the __init__ and
   then the names of the fields. Python gives a class a new version whenever the class changes. */
static PyObject *yi_shortcut_of(PyTypeObject *type) {
    static struct { unsigned version; PyObject *shortcut; } recent[16];
    unsigned version = type->tp_version_tag;
    if (yi_has_version(type) && recent[version % 16].version == version) return recent[version % 16].shortcut;
    PyObject *shortcut = PyDict_GetItem(type->tp_dict, yi_shortcut_name);
    if (!shortcut || !PyTuple_CheckExact(shortcut) || !PyTuple_GET_SIZE(shortcut) ||
        PyDict_GetItem(type->tp_dict, yi_init_name) != PyTuple_GET_ITEM(shortcut, 0) ||
        type->tp_new != PyBaseObject_Type.tp_new)
        shortcut = NULL;
    recent[version % 16].version = yi_has_version(type) ? version : 0;
    return recent[version % 16].shortcut = shortcut;
}

static PyObject *yi_construct(PyObject *cls, PyObject *const *values, size_t flags, PyObject *names) {
    PyTypeObject *type = (PyTypeObject *)cls;
    PyObject *shortcut = yi_shortcut_of(type);
    Py_ssize_t count = PyVectorcall_NARGS(flags), named = names ? PyTuple_GET_SIZE(names) : 0;
    int fits = shortcut && PyTuple_GET_SIZE(shortcut) == 1 + count + named;
    for (Py_ssize_t place = 0; fits && place < named; place++)
        fits = PyTuple_GET_ITEM(names, place) == PyTuple_GET_ITEM(shortcut, 1 + count + place);
    if (!fits) return yi_call_as_usual(cls, values, count, names);
    Py_INCREF(shortcut);
    PyObject *made = type->tp_new(type, yi_no_arguments, NULL);
    for (Py_ssize_t place = 1; made != NULL && place < PyTuple_GET_SIZE(shortcut); place++)
        if (PyObject_GenericSetAttr(made, PyTuple_GET_ITEM(shortcut, place), values[place - 1]) < 0) Py_CLEAR(made);
    Py_DECREF(shortcut);
    return made;
}

/* Gives the class this shortcut, and returns -1 if memory runs out. */
static inline int yi_add_shortcut(PyObject *cls, PyObject *shortcut) {
    if (!yi_init_name && !(yi_init_name = PyUnicode_InternFromString("__init__"))) return -1;
    if (!yi_shortcut_name && !(yi_shortcut_name = PyUnicode_InternFromString("__rete_shortcut__"))) return -1;
    if (!yi_no_arguments && !(yi_no_arguments = PyTuple_New(0))) return -1;
    if (PyType_Type.tp_setattro(cls, yi_shortcut_name, shortcut) < 0) return -1;
    ((PyTypeObject *)cls)->tp_vectorcall = yi_construct;
    return 0;
}
