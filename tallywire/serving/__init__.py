"""What the listeners of the coordinator and the sites have in common."""
