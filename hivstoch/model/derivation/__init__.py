"""From a model's differential equations to the events that add up to them."""
