"""Writing and reading Redis streams."""
