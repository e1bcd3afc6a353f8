from yieldindex.native cimport *
from yieldindex.vector cimport Vector
