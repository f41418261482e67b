"""Running a graph under Trio: one task per machine, joined by bounded channels of blocks."""
