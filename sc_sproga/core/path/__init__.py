"""Convex clustering along a rising λ.

In go rows and a graph. `following` picks each next λ, and `contraction` solves there and replaces
every fused group by one node. Out comes a `Path`: all merges in order, and the λ of each.
"""
