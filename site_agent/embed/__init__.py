"""A site inside an application: Site and Counter, through forks and exits."""
