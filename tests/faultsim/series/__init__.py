"""Labels and windows: their truth, the checks at each end, and what is done to them."""
