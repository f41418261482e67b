"""Proven bounds on a formula of one variable, from which a sampler can draw by rejection."""
