"""The states of a job at a site, and every way from one to another."""

import enum


class State(enum.Enum):
    NEW = "has no links yet"
    AGREEING = "agrees with the others on the terms of a training"
    TRAINING = "takes steps, whoever comes or goes"
    GATHERING = "waits until the present sites know what to do next"
    WORKING = "works with a fixed set of sites"
    FETCHING = "takes part in handing over a stored result"
    STORING = "writes the result"
    ENDED = "has ended with a result"
    FAILED = "has ended with an error"


class Event(enum.Enum):
    NO_TERMS = "the sites have no terms yet"
    TERMS_KNOWN = "the terms are known"
    READY = "this site is ready for common work"
    VIEW_CHANGED = "a site or a link came or went"
    MUST_WAIT = "a member or its disk is awaited"
    NO_RESULT = "no site has a result for those present"
    SOME_LACK_IT = "only some sites have the result"
    DECIDED = "this site has the result in memory"
    WRITTEN = "this site has tried to write the result"
    ALL_HAVE_IT = "all have stored the result, or were waited for"
    ERROR = "an error was raised"


TRANSITIONS: dict[State, dict[Event, State]] = {
    State.NEW: {
        Event.NO_TERMS: State.AGREEING,
        Event.TERMS_KNOWN: State.TRAINING,
        Event.READY: State.GATHERING,
    },
    State.AGREEING: {Event.VIEW_CHANGED: State.AGREEING, Event.TERMS_KNOWN: State.TRAINING},
    State.TRAINING: {Event.READY: State.GATHERING},
    State.GATHERING: {
        Event.VIEW_CHANGED: State.GATHERING,
        Event.MUST_WAIT: State.GATHERING,
        Event.NO_RESULT: State.WORKING,
        Event.SOME_LACK_IT: State.FETCHING,
        Event.ALL_HAVE_IT: State.ENDED,
    },
    State.WORKING: {Event.VIEW_CHANGED: State.GATHERING, Event.DECIDED: State.STORING},
    State.FETCHING: {Event.VIEW_CHANGED: State.GATHERING, Event.DECIDED: State.STORING},
    State.STORING: {Event.WRITTEN: State.GATHERING},
}


def after(state: State, event: Event) -> State:
    """An error ends a job in any state."""
    return State.FAILED if event is Event.ERROR else TRANSITIONS[state][event]
