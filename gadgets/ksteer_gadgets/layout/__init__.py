"""The rules that turn a header, flags and readouts into a layout.

A label is believed unless the readouts contradict it. Each rule gives its outcome and its reason to
`Scan.conclude`, which is what `ksteer inspect` prints. The gadgets in `prepare/` act on the outcomes.
"""
