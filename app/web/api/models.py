"""The base of the request and response models, and those that several routers use.

A model's class name is its name in OpenAPI, and so in every generated client.
"""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field
from typing_extensions import TypeAliasType


class ApiModel(BaseModel):
    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)


AttributeValues = TypeAliasType(
    "AttributeValues",
    Annotated[dict[str, str | None], Field(examples=[{"PatientName": "Doe^Jane"}])],
)


class PatientIdentifier(ApiModel):
    id: str = Field(min_length=1)
    issuer: str = ""

    @property
    def pair(self) -> tuple[str, str]:
        return self.id, self.issuer


class StudyInDoubt(ApiModel):
    study: str
    qa_item: int
