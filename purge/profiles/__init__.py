"""Profiles: what a purge must know of a service beyond its schema.

A profile is a module of data. It declares its links with the three functions
exported here.
"""

from purge.profiles.definition import holds, part, reparent

__all__ = ["holds", "part", "reparent"]
