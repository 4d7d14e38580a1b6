"""Exact inference by variable elimination on a junction tree.

`ordering` finds an elimination order, `buckets` lists the tables of each step, and `layout` places
them in memory. `workspace` runs the kernel of `tiles` on them, and `junction_tree` leads all of it.
"""
