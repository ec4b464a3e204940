"""The interfaces and the types that every other layer shares."""
