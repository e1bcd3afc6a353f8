cimport cython
from yieldindex.native cimport Size

@cython.final
cdef class Thresholds:
    cdef Size bulk_index_rows
    cdef Size new_key_block
    cdef Size known_key_block
    cdef Size short_group
    cdef Size few_rows
    cdef Size trial_rows
    cdef Size bulk_results
    cdef Size preaggregation
    cdef Size review_work
    cdef Size reorder_slack
    cdef Size large_loss
    cdef Size dense_closure
    cdef Size many_edges
    cdef Size parallel_join_work
    cdef Size parallel_append_rows
    cdef Size sort_rows_per_task
    cdef Size hash_rows_per_task
    cdef Size slots_per_task
    cdef Size buffered_cells
    cdef Size look_up_cells_per_task
    cdef Size prefilter_rows_per_task
    cdef Size parallel_aggregate_rows
