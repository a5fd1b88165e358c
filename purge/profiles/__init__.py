"""Profiles: what a purge must know of a service beyond its schema.

A profile is a module of data. It declares its links and rules with the functions
exported here.
"""

from purge.profiles.definition import expires, history, holds, part, reparent, shared

__all__ = ["expires", "history", "holds", "part", "reparent", "shared"]
