"""Building an observer: modes, and the sensors that determine them."""
