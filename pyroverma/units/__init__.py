"""The independent units of a table: rows, counted people, or clusters within strata."""

from pyroverma.units.resampling import Groups
from pyroverma.units.sampling import Units

__all__ = ["Groups", "Units"]
