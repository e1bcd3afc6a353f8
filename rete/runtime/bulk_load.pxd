from rete.network.class_node cimport ClassNode
from rete.network.time_tags cimport FactVersion
from rete.runtime.store cimport Store
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

cdef Status _encode(ClassNode relation, Size column, object values, Size start, Size count, Words words) except -1
