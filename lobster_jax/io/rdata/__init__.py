"""Files that R wrote with `save` or `saveRDS`. Data are kept, code is passed over, and nothing is run."""

from .files import is_r_data, read_r_data
from .objects import RObject

__all__ = ["RObject", "is_r_data", "read_r_data"]
