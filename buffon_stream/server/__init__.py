"""HTTP and metrics."""
