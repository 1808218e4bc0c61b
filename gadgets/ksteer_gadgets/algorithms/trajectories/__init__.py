"""Where samples lie in k-space: their density, coverage and gridding, and the errors of spokes."""
