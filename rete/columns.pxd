from rete.network.relation cimport Relation
from rete.network.tokens cimport Entry
from rete.store cimport Store
from yieldindex.native cimport *
from yieldindex.table cimport Table
from yieldindex.vector cimport Vector

cdef Status _encode(Relation relation, Size column, object values, Size start, Size count, Words words) except -1
