"""Several coordinators on one database, and their sites, under simulated faults."""
