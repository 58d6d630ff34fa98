# These take minutes and a Docker daemon. `make test-docker` runs them by naming their folder.
collect_ignore = ["engine"]
