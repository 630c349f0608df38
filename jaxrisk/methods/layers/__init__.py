"""A layer's yearly sum on a lattice of its own, for independent compound lines.

A layer bounds its claims and its year, so one short lattice holds all that its price needs, and
needs only the claims' survival function and atoms. That is a small part of the general engine's
work. `claims` tabulates them, `tails` compounds them, `read` reads them, and `value` refines.
"""
