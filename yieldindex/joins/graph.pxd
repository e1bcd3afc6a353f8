cimport cython
from yieldindex.native cimport *
from yieldindex.storage.rows cimport HashedRows
from yieldindex.storage.vector cimport Vector

# The cells of a node. The three lists of its edges each begin with an edge's number plus one.
cdef enum:
    NODE_KEY, IS_GOAL, ARRIVING, LEAVING, TO_GOALS, FIRST_RUN, NODE_CELLS

# The cells of an edge.
cdef enum:
    SOURCE, TARGET, NEXT_ARRIVING, NEXT_LEAVING, ROWS, VERSIONS, EDGE_CELLS

# The bits of VERSIONS.
cdef enum:
    OLD = 1
    NEW = 2

@cython.final
cdef class Graph:
    cdef HashedRows nodes
    cdef HashedRows edges
    cdef Vector changed
    cdef Vector words
    cdef Long work

    cdef Size find(self, Key key, bint is_goal) noexcept
    cdef Size enter(self, Key key, bint is_goal) except -1
    cdef Status count(self, Key source, Key target, bint is_goal, int step) except -1
    cdef Status settle(self) except -1

    cdef inline Keys node(self, Size number) noexcept nogil:
        return self.nodes.cells.data + number * NODE_CELLS

    cdef inline Keys edge(self, Size number) noexcept nogil:
        return self.edges.cells.data + number * EDGE_CELLS

@cython.final
cdef class Walk:
    cdef Graph graph
    cdef Vector found
    cdef Vector places
    cdef Size side
    cdef Size last_side
    cdef int versions
    cdef Walk barrier
    cdef Size done
    cdef Size next_edge
    cdef bint is_met

    cdef Status begin(self, Size side, Size last_side, int versions, Walk barrier) except -1
    cdef Status add(self, Size node) except -1
    cdef void turn(self, Size side) noexcept
    cdef bint advance(self, Long steps) except -1

    cdef inline bint has(self, Size node) noexcept nogil:
        return self.places.data[node] != 0
