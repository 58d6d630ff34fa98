"""What the state folders of the coordinator and the sites have in common."""
