"""Threads, compiled kernels, planned FFTs and caches."""
