"""Rigid motion within a frame: the pose of each shot, its correction, and the shots that fit no pose."""
