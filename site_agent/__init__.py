"""The site: counting next to the events, and the link to the coordinator."""
