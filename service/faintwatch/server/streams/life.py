"""A stream's life: the phases that it can be in, and every change between them.

Only `Stream` changes a phase, and only in the front process. Workers and fitting processes hold nothing that
cannot be sent again, so their death changes no phase.

No phase waits for ever. Frames end IDLE and the two that gather, and the queue of fits gives every job an
outcome by its deadline. Whether frames are coming is a separate matter, which `Reception` keeps.
"""

from enum import Enum, auto


class Phase(Enum):
    IDLE = auto()
    """No frame has fitted the settings yet."""
    GATHERING = auto()
    """There is no model. Samples go into the training span."""
    FITTING = auto()
    """The span is being fitted. Samples wait for the model."""
    WATCHING = auto()
    RETRAIN_GATHERING = auto()
    """Samples go to the old model's detector, and into a training span as well."""
    RETRAIN_FITTING = auto()
    RETIRED = auto()


class Change(Enum):
    TRAIN = auto()
    """Begin a new training span."""
    SPAN_FULL = auto()
    MODEL = auto()
    """There is a model to watch with: a given, a saved or a newly trained one."""
    GIVE_UP = auto()
    """A retraining has failed or is no longer wanted."""
    RESET = auto()
    """What the stream has does not fit its frames or its settings any more."""
    RETIRE = auto()


_ALWAYS = {Change.MODEL: Phase.WATCHING, Change.RESET: Phase.IDLE, Change.RETIRE: Phase.RETIRED}
TRANSITIONS: dict[Phase, dict[Change, Phase]] = {
    Phase.IDLE: _ALWAYS | {Change.TRAIN: Phase.GATHERING},
    Phase.GATHERING: _ALWAYS | {Change.TRAIN: Phase.GATHERING, Change.SPAN_FULL: Phase.FITTING},
    Phase.FITTING: _ALWAYS | {Change.TRAIN: Phase.GATHERING},
    Phase.WATCHING: _ALWAYS | {Change.TRAIN: Phase.RETRAIN_GATHERING},
    Phase.RETRAIN_GATHERING: _ALWAYS
    | {
        Change.TRAIN: Phase.RETRAIN_GATHERING,
        Change.SPAN_FULL: Phase.RETRAIN_FITTING,
        Change.GIVE_UP: Phase.WATCHING,
    },
    Phase.RETRAIN_FITTING: _ALWAYS | {Change.TRAIN: Phase.RETRAIN_GATHERING, Change.GIVE_UP: Phase.WATCHING},
    Phase.RETIRED: {},
}

WITH_MODEL = frozenset({Phase.WATCHING, Phase.RETRAIN_GATHERING, Phase.RETRAIN_FITTING})
GATHERS = frozenset({Phase.GATHERING, Phase.RETRAIN_GATHERING})
