"""The interfaces and the types that every other layer shares."""

from jaxfish.core.runtime import configure

configure()
