"""Runs one set of rules on several processes, with each fact on the shard that its address gives.

The process that holds the `Cluster` is the driver. Each shard is an ordinary `Engine` in a Ray
actor. Shards never call each other: the driver sends every command and relays every message.

To follow a call, read `cluster`, `coordinator`, `pool` and `link` for the driver's side, and then
`shard` and `rounds` for the other. `placement` and `locality` say where facts and matches belong.
`specs`, `outbox` and `forwarding` carry derived facts from one shard to another.
"""

from rete.data.frames import optional_module

optional_module("ray", "ray")

from rete.cluster.cluster import Cluster  # noqa: E402

__all__ = ["Cluster"]
