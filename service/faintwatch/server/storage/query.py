"""Which of the journal's events and messages a reader wants."""

import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field

from faintwatch_client.wire import Message

MAX_PAGE = 1000
_RELATIONS: dict[str, Callable[[Any, Any], bool]] = {
    ">": operator.gt,
    "<": operator.lt,
    "=": operator.eq,
    ">=": operator.ge,
    "IS": operator.eq,
}
Int64 = Annotated[int, Field(ge=-(2**63), lt=2**63)]
Name = Annotated[str, Field(max_length=64)]
Condition: TypeAlias = tuple[str, str, Any]
"""A column, a relation in SQL, and a value."""


class EventFilter(BaseModel):
    """What `events` and `history` can both ask of an event, which is judged by its latest message."""

    model_config = ConfigDict(strict=True)

    signature: Name | None = None
    """Empty for the events that fit none."""
    verdict: Literal["real", "false", "none"] | None = None
    ignored: bool | None = None
    min_excess: Annotated[float, Field(allow_inf_nan=False)] | None = None

    def event_conditions(self) -> list[Condition]:
        conditions = _given([("ignored", "=", self.ignored), ("excess_db", ">=", self.min_excess)])
        if self.signature is not None:
            conditions.append(("signature", "IS", self.signature or None))
        if self.verdict is not None:
            conditions.append(("verdict", "IS", None if self.verdict == "none" else self.verdict))
        return conditions


class Query(EventFilter):
    """The fields of an `events` request."""

    after: Annotated[Int64, Field(ge=0)] = 0
    journal: Name | None = None
    """The journal that `after` counts in. If it is another, `after` is taken as 0."""
    before: Int64 | None = None
    limit: Annotated[int, Field(ge=0)] = MAX_PAGE
    newest: bool = False
    stream: Name | None = None
    id: Name | None = None
    state: Literal["started", "ended"] | None = None
    since_ns: Int64 | None = None
    until_ns: Int64 | None = None

    @property
    def may_take_long(self) -> bool:
        """True if it may have to look through the whole journal to fill a page."""
        return bool(self.event_conditions()) or self.since_ns is not None or self.until_ns is not None

    def conditions(self) -> list[Condition]:
        """Those on a message's own columns."""
        return _given(
            [
                ("seq", ">", self.after),
                ("seq", "<", self.before),
                ("stream", "=", self.stream),
                ("id", "=", self.id),
                ("state", "=", self.state),
                ("time_ns", ">=", self.since_ns),
                ("time_ns", "<", self.until_ns),
            ]
        )

    def filter(self, messages: Iterable[Message]) -> Iterator[Message]:
        conditions = [
            (column, _RELATIONS[relation], value)
            for column, relation, value in self.conditions() + self.event_conditions()
        ]
        return (
            each
            for each in messages
            if all(holds(each.get(column), value) for column, holds, value in conditions)
        )


def as_sql(conditions: list[Condition]) -> tuple[str, list[Any]]:
    """A WHERE clause, and the values for its places."""
    where = " AND ".join(f"{column} {relation} ?" for column, relation, _ in conditions)
    return where or "1", [value for _, _, value in conditions]


def _given(conditions: list[Condition]) -> list[Condition]:
    return [condition for condition in conditions if condition[2] is not None]
