"""What `evaluate` returns."""

import xarray as xr

from ...core.formatting import as_html
from ..reference_set import MODEL, WEIGHT
from .summaries import summarise


class Performance(xr.Dataset):
    """A Dataset that a notebook shows as its summary, for as long as it has procedures and replicates."""

    __slots__ = ()

    def _repr_html_(self) -> str:
        indicators = [values for values in self.values() if "over_replicates" in values.attrs]
        if not indicators or any(not {"procedure", "replicate"} <= set(values.dims) for values in indicators):
            return super()._repr_html_()
        heading = f"{self.sizes['procedure']} procedures on {self.sizes['replicate']} replicates"
        if MODEL in self.dims:
            if not (self[WEIGHT] > 0).any():
                return super()._repr_html_()
            heading += f" of each of {self.sizes[MODEL]} operating models, pooled by weight"
        note = "Medians over replicates, and means of percentages and counts. mse.summarise gives this table."
        table = summarise(self)
        return as_html(heading, table[[values.name for values in indicators]], [note])
