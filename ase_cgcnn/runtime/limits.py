"""Bounds on input, set well above real use so that a broken file fails fast."""

MAX_FILE_BYTES = 128 * 2**20  # unpacked: a file that is read whole, or one frame of a stream
MAX_LINE_BYTES = 16 * 2**20  # in a stream
MAX_ATOMS = 1_000_000
MAX_DISORDERED_SITES = 20_000
MAX_EDGES = 40_000_000
MAX_EDGES_PER_ATOM = 1_000
MAX_LENGTH = 100_000.0  # Å: a cell vector or a coordinate
MIN_DISTANCE = 0.5  # Å between two atoms
