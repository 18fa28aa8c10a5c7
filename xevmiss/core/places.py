"""Names that live in `core/coordinates.py`."""

from xevmiss.core.coordinates import (  # noqa: F401
    GEOGRAPHIC,
    Data,
    cell_places,
    geographic,
    is_spatial,
    nearest,
    on_sphere,
    planar_axis,
    with_places,
)
