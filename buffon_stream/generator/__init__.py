"""`bs.Generator`: NumPy's interface over exact laws, with no event loop."""
