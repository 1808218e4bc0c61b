"""What the methods are given: a frame's samples with their operator, noise, coils and shots."""
