"""Array libraries: their adapters, the choice between them, and what the Array API lacks."""

from otframe.backends.adapter import Adapter, Array, HostArray
from otframe.backends.arrays import from_host, to_host
from otframe.backends.backend import Backend, Place, use_backend, use_kernels
from otframe.backends.node import Immutable, Node, cached, move
from otframe.backends.registry import adapter_of, namespace, register_backend

__all__ = [
    "Adapter",
    "Array",
    "Backend",
    "HostArray",
    "Immutable",
    "Node",
    "Place",
    "adapter_of",
    "cached",
    "from_host",
    "move",
    "namespace",
    "register_backend",
    "to_host",
    "use_backend",
    "use_kernels",
]
