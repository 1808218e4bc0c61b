"""The TCP service, replay, exports, the monitor page and the command line."""
