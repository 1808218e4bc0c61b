"""The closed loop: a frame is acquired in parts, and a review of each decides what follows."""
