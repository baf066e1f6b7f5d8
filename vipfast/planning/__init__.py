"""How many sensors to buy, and where to put them."""
