"""Nodes, how each is wired into a task, and the catalogue of their machines."""
