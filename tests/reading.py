"""Reading inputs as a job does."""

from ase_cgcnn.io.chunks import read_chunk
from ase_cgcnn.io.inputs import InputStream


def read(inputs, final=False):
    """The crystals and failures, and then the notes and the skipped files."""
    reads = [read_chunk(chunk) for chunk in InputStream(inputs, final).chunks()]
    remarks = [text for one in reads for text in one.tally.notes + one.tally.skipped_files]
    return [result for one in reads for result in one.crystals], remarks
