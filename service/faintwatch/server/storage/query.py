"""Which of the journal's messages a reader wants."""

import operator
from collections.abc import Iterable, Iterator
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from faintwatch_client.wire import Message

MAX_PAGE = 1000
_RELATIONS = {">": operator.gt, "<": operator.lt, "=": operator.eq, ">=": operator.ge}
_Int64 = Annotated[int, Field(ge=-(2**63), lt=2**63)]
_Name = Annotated[str, Field(max_length=64)]


class Query(BaseModel):
    """The fields of an `events` request."""

    model_config = ConfigDict(strict=True)

    after: Annotated[_Int64, Field(ge=0)] = 0
    journal: _Name | None = None
    """The journal that `after` counts in. If it is another, `after` is taken as 0."""
    before: _Int64 | None = None
    limit: Annotated[int, Field(ge=0)] = MAX_PAGE
    newest: bool = False
    stream: _Name | None = None
    id: _Name | None = None
    state: Literal["started", "ended"] | None = None
    since_ns: _Int64 | None = None
    until_ns: _Int64 | None = None

    def conditions(self) -> list[tuple[str, str, int | str]]:
        every = [
            ("seq", ">", self.after),
            ("seq", "<", self.before),
            ("stream", "=", self.stream),
            ("id", "=", self.id),
            ("state", "=", self.state),
            ("time_ns", ">=", self.since_ns),
            ("time_ns", "<", self.until_ns),
        ]
        return [(column, relation, value) for column, relation, value in every if value is not None]

    def filter(self, messages: Iterable[Message]) -> Iterator[Message]:
        conditions = [(column, _RELATIONS[relation], value) for column, relation, value in self.conditions()]
        return (
            each
            for each in messages
            if all(holds(each[column], value) for column, holds, value in conditions)
        )
