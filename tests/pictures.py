"""What a matplotlib figure shows. The `figures` fixture gives those that were saved."""

import numpy as np
from matplotlib.collections import QuadMesh
from matplotlib.colors import to_rgb


def is_drawn(figure):
    """Whether every plot has data within its limits. Guides are grey, and do not count."""
    plots = [axis for axis in figure.axes if axis.get_label() != "<colorbar>"]
    return bool(plots) and all(map(_shows_data, plots))


def _is_coloured(colour):
    return np.ptp(to_rgb(colour)) > 0.12


def _shows_data(axis):
    points = [line.get_xydata() for line in axis.lines if _is_coloured(line.get_color())]
    for patch in axis.patches:
        corners = patch.get_patch_transform().transform(patch.get_path().vertices)
        if _is_coloured(patch.get_facecolor()) and np.ptp(corners, axis=0).all():
            points.append(corners)
    for collection in axis.collections:
        if isinstance(collection, QuadMesh):
            points.append(collection.get_coordinates()[1:, 1:][collection.get_array() > 0])
        else:
            points.append(collection.get_offsets())
    limits = np.sort([axis.get_xlim(), axis.get_ylim()]).T
    return any(((xy >= limits[0]) & (xy <= limits[1])).all(axis=1).any() for xy in points)
