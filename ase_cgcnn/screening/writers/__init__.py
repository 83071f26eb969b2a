"""The formats that a screening writes, each as a stream.

A format has two halves. `format` runs in a worker and turns a chunk's rows into text, or other data
that JSON can hold. The writer runs in the main process, and adds each row's id, which only it can
know to be unique.
"""
