"""The coordinator: membership and counters as pure objects, and the servers round them."""
