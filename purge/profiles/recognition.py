"""Tells from a schema's table names which service it belongs to."""

from collections.abc import Collection, Iterable

from purge.exception import InvalidInput
from purge.profiles import loading
from purge.profiles.definition import Profile


def recognise(tables: Collection[str]) -> Profile | None:
    """Return the registered profile whose signature these tables bear, if any."""
    # A registered profile that fails to load is an error, not a reason to derive
    # one: it may be the very profile that protects this database.
    found = _bearers(loading.registered(), tables)
    if len(found) > 1:
        names = " and ".join(profile.name for profile in found)
        raise InvalidInput(
            f"this database has the tables of {names}; choose one with --profile"
        )
    return found[0] if found else None


def verify(profile: Profile, tables: Collection[str]) -> None:
    """Refuse a profile that was written for another service's database."""
    if not profile.signatures or _bears(profile, tables):
        return
    for other in _bearers(map(loading.load_profile, loading.SHIPPED), tables):
        raise InvalidInput(
            f"profile {profile.name!r} does not fit this database, which is"
            f" {other.name}'s; leave out --profile, or check the connection"
        )
    if not any(signature[0] in tables for signature in profile.signatures):
        raise InvalidInput(
            f"profile {profile.name!r} does not fit this database, which has no table"
            f" {profile.signatures[0][0]}; leave out --profile, or check the connection"
        )


def _bearers(profiles: Iterable[Profile], tables: Collection[str]) -> list[Profile]:
    return [profile for profile in profiles if _bears(profile, tables)]


def _bears(profile: Profile, tables: Collection[str]) -> bool:
    return any(set(signature) <= set(tables) for signature in profile.signatures)
