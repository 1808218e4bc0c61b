"""Arrays in, arrays out. Arrays end in (y, x), with k = 0 at index N // 2; nothing here knows MRD."""
