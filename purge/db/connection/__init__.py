"""URLs, driver errors, and the session that commits."""
