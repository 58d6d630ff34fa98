"""The store of a cluster: PostgreSQL holds every shard's state, and says who owns it."""
