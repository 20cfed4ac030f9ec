"""What all sections of the config have in common."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """Immutable, finite, and strict about unknown keys. Defaults are those of the `de` preset."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
