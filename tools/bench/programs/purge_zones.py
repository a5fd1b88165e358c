"""Calls Designate's own ``purge_zones`` until it is done. Runs in its virtualenv."""

import sys

from oslo_service import backend


def main(cutoff: str, limit: str, *options: str) -> None:
    # As Designate's own commands do, before they import anything of it.
    backend.init_backend(backend.BackendType.THREADING)
    from designate import conf, context, policy, storage

    conf.CONF(list(options), project="designate")
    policy.init()
    admin = context.DesignateContext.get_admin_context(all_tenants=True)
    zones = storage.get_storage()
    criterion = {
        "shard": "BETWEEN 0,4095",
        "deleted": "!0",
        "deleted_at": f"<={cutoff}",
    }
    while zones.purge_zones(admin, dict(criterion), int(limit)):
        pass


if __name__ == "__main__":
    main(*sys.argv[1:])
