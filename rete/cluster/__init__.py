"""One set of rules on several processes, with each fact where its address says."""

from rete.data.frames import optional_module

optional_module("ray", "ray")

from rete.cluster.cluster import Cluster  # noqa: E402

__all__ = ["Cluster"]
