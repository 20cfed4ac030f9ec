"""The `[grid]` section."""

from pydantic import Field

from controller.config.section import Section


class GridConfig(Section):
    """The grid connection. Each limit bounds the schedule plus all reserve sold in its direction."""

    import_mw: float | None = Field(
        None, gt=0, description="The most that the site may draw. Unset: no limit."
    )
    export_mw: float | None = Field(None, gt=0, description="The most that it may feed in. Unset: no limit.")
