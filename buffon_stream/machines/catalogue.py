"""What users need to register a machine of their own. It lives in `graph.catalogue`."""

from buffon_stream.graph.catalogue import BOUNDED, FINITE, kernel, named, node

__all__ = ["BOUNDED", "FINITE", "kernel", "named", "node"]
