"""Who renews at which price, and the best price."""
