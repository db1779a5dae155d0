from pydantic import BaseModel, ConfigDict


class Table(BaseModel):
    """The base of every config table: it is frozen, refuses unknown keys, and takes their help from docstrings."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, defer_build=True)
